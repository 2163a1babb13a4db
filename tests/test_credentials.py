import pytest

from foreroad.credentials import credentials_for, hidden, redacted


@pytest.mark.parametrize(
    ("given", "bare", "found"),
    [
        ("s3://KEY:se/cr+et@bucket/logs", "s3://bucket/logs", ("KEY", "se/cr+et", "")),
        ("https://me:p%40ss@host:8443/logs", "https://host:8443/logs", ("me", "p@ss", "")),
        ("https://me:p@ss@host/logs", "https://host/logs", ("me", "p@ss", "")),
        ("s3://KEY:7/abc@bucket/logs", "s3://bucket/logs", ("KEY", "7/abc", "")),
        ("sftp://me@corp.example:pw@host/logs", "sftp://host/logs", ("me@corp.example", "pw", "")),
        ("http://me@corp.example:pw@host/logs", "http://host/logs", ("me@corp.example", "pw", "")),
        ("https://host/logs?abc", "https://host/logs", ("", "", "abc")),
        ("https://token@host/logs/", "https://host/logs/", ("token", "", "")),
        ("https://host/logs?sv=1&sig=abc", "https://host/logs", ("", "", "sv=1&sig=abc")),
        ("http://host:8080/logs@v2", "http://host:8080/logs@v2", ("", "", "")),
        ("abfs://container@account/logs", "abfs://container@account/logs", ("", "", "")),
    ],
)
def test_credentials_leave_a_url_and_are_found_again_for_the_files_below_it(given, bare, found):
    assert hidden({"data": [{"path": given}]}) == {"data": [{"path": bare}]}
    assert credentials_for(f"{bare.rstrip('/')}/manifest.json") == found
    assert credentials_for(f"{bare.rstrip('/')}-other/manifest.json") == ("", "", "")
    assert redacted(f"cannot read '{given}' now") == f"cannot read '{bare}' now"


@pytest.mark.parametrize(
    "word", ["data.train=nope://me:hunter2@host/x", "nope://me:hunter2@host/x", "seed=[s3://me:hunter2@b"]
)
def test_a_refusal_repeats_no_password(word, cli):
    assert "hunter2" not in cli.refuses("train", "forecaster", "size=smoke", word)
