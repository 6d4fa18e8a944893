from gridhedge.cli import main

main()
