from fdi.cli import main

main()
