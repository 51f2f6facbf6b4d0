"""Short, stable names for settings and identities."""

import hashlib
import json
from typing import Any


def digest(*parts: Any) -> str:
    """Of JSON-ready values, whatever the order of their keys."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
