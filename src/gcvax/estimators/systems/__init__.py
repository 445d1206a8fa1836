"""FIR and ARX models from input-output records: the estimators, their results and their plots."""
