import pytest
from s3_server import s3_url  # noqa: F401


@pytest.fixture(params=["local", "memory", "s3"])
def root(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("s3_url")
    return f"memory://{tmp_path.name}" if request.param == "memory" else str(tmp_path)
