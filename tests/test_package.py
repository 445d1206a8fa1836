from tests.processes import shell


def test_importing_loads_no_table_or_plot_library_and_changes_no_setting():
    code = "import sys, jax; before = dict(jax.config.values); import gcvax; assert before == jax.config.values; "
    code += "print(sorted({'pandas', 'matplotlib', 'typer', 'openpyxl'} & set(sys.modules)))"
    assert shell(f'python -c "{code}"').stdout == "[]\n"
