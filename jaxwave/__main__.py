from jaxwave.cli import main

main()
