import pytest

from spatial_core.redaction import redact


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://key:se/cr@et@bucket/a", "s3://bucket/a"),
        ("tls://token@host:8786", "tls://host:8786"),
        ("No 'az://box/a?sig=x%3D&se=1' here.", "No 'az://box/a' here."),
        ("Cannot use az://box/a?sig=x: denied", "Cannot use az://box/a: denied"),
        ("tcp://127.0.0.1:8786 and s3://bucket/a@b", None),
        ("Did you mean /data/a?.nc, me@home?", None),
    ],
)
def test_only_the_secret_parts_of_urls_go(text, expected):
    assert redact(text) == (expected or text)
