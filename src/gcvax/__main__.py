from gcvax.cli.main import main

main()
