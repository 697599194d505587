from stationflow.cli import main

main()
