"""One module per input format. Each has ``recognises`` and ``read``, and is listed in ``recognition``."""
