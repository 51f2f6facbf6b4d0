"""Keep the secret parts of URLs out of messages, logs and products."""

import re

# Greedy up to the last "@": secret keys often hold an unescaped "/" or "@".
_PASSWORD = re.compile(r"(?<=://)[^\s/:@\"']*:[^\s\"']*@")
_TOKEN = re.compile(r"(?<=://)[^\s/@\"']+@")
_QUERY = re.compile(r"(://[^\s?\"']*)\?[^\s\"']*[^\s\"'.,:;)]")


def redact(text: str) -> str:
    """Remove the credentials and query string of every URL in `text`."""
    return _QUERY.sub(r"\1", _TOKEN.sub("", _PASSWORD.sub("", text)))
