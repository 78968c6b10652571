"""The command line. Commands import numerical code inside their bodies, so that --help stays quick."""
