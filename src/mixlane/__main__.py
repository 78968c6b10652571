"""Where the `mixlane` command starts."""

import os
import signal


def main() -> None:
    # The imports take a moment. Ctrl-C has nothing to clean up until the command sets its own handler.
    signal.signal(signal.SIGINT, lambda number, _: os._exit(128 + number))
    from mixlane.cli import app

    app.main()


if __name__ == "__main__":
    main()
