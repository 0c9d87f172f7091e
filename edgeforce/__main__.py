from edgeforce.cli.main import main

main()
