from robust_tracker.cli.app import main

main()
