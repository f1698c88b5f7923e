"""A copy belongs to the store that it came from, however that was chosen."""

import os
import zipfile

import fsspec
import pytest
import s3fs
from fsspec.implementations.local import LocalFileSystem

from cachefolio.integrations.fsspec.identity import identify
from tests.integrations.fsspec.stores import read, serving
from tests.integrations.origins import HttpOrigin


def cached(options, protocol, **target_options):
    """As in a new process, where fsspec remembers no file system."""
    target = fsspec.filesystem(protocol, **target_options, skip_instance_cache=True)
    return fsspec.filesystem("cachefolio", fs=target, **options)


def test_a_relative_path_belongs_to_its_working_directory(tmp_path, options, monkeypatch):
    for name in "xyx":
        (tmp_path / name / "data").mkdir(parents=True, exist_ok=True)
        monkeypatch.chdir(tmp_path / name)
        (tmp_path / name / "data/a").write_text(name)
        with zipfile.ZipFile("z.zip", "w") as archive:
            archive.writestr("a", name)
        fs = cached(options, "dir", path="data", target_protocol="file")
        assert fs.cat("a") == read("zip://a::z.zip", options) == name.encode()
        with open("z.zip", "rb") as file:  # noqa: PTH123
            assert cached(options, "zip", fo=file).cat("a") == name.encode()
    assert fs.cache.info().hits == 2


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("way", ["environment", "profile", "fsspec's configuration"])
def test_s3_belongs_to_its_endpoint(tmp_path, options, monkeypatch, way, is_nested):
    with serving(HttpOrigin()) as one, serving(HttpOrigin()) as two:
        one.files["bucket/key"], two.files["bucket/key"] = b"one", b"two"
        (config := tmp_path / "config").write_text(
            "".join(f"[profile {s.server_port}]\nendpoint_url = {s.url}\n" for s in (one, two))
        )
        monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
        for server in one, two, one:
            if way == "environment":
                monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
            elif way == "profile":
                monkeypatch.setenv("AWS_PROFILE", str(server.server_port))
            else:
                monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": server.url})
            s3fs.S3FileSystem.clear_instance_cache()
            keys = {"key": "dummy", "secret": "dummy"}
            assert fsspec.filesystem("s3", **keys).s3.meta.endpoint_url == server.url
            nested = {"path": "bucket", "target_protocol": "s3", "target_options": keys}
            fs = cached(options, "dir", **nested) if is_nested else cached(options, "s3", **keys)
            assert fs.cat("key" if is_nested else "bucket/key") == server.files["bucket/key"]
        assert one.gets("bucket/key") == 1


def test_s3_belongs_to_the_user_in_the_environment(origin, options, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    for user in "aba":
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", f"dummy-{user}")
        origin.files["bucket/key"] = user.encode()
        assert cached(options, "s3", endpoint_url=origin.url).cat("bucket/key") == user.encode()
    assert origin.gets("bucket/key") == 2


@pytest.mark.parametrize("store", ["s3"], indirect=True)
def test_s3_takes_the_options_of_open_and_keeps_versions_apart(store, options):
    fs, path = cached(options, "s3", **store.options, version_aware=True), f"{store.root}/a"
    fs.target.make_bucket_versioned(store.root)
    versions = {}
    for data in b"old", b"new":
        fs.pipe(path, data)
        versions[data] = fs.info(path)["VersionId"]
    for data, version in [*versions.items()] * 2:
        with fs.open(path, version_id=version, fill_cache=False, requester_pays=True) as file:
            assert file.read() == fs.cat_file(f"{path}?versionId={version}") == data
    assert fs.cache.info()[:2] == (4, 4)


class Rooted(LocalFileSystem):
    """Chooses its folder in a way that the cache cannot know."""

    def __init__(self, **options):
        super().__init__(**options)
        self.root = os.environ["ROOT"]

    def _open(self, path, *arguments, **options):
        return super()._open(self.root + path, *arguments, **options)

    def info(self, path, **options):
        return {"name": path, "type": "file", "size": 1, "etag": self.root}


@pytest.mark.parametrize(("package", "hits"), [("unknown", 3), ("gcsfs", 4)])
def test_an_unknown_store_shares_only_what_its_tags_prove(
    tmp_path, options, monkeypatch, package, hits
):
    monkeypatch.setattr(Rooted, "__module__", package)
    for name in "xxy":
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / "a").write_text(name)
        monkeypatch.setenv("ROOT", str(tmp_path / name))
        fs = fsspec.filesystem("cachefolio", fs=Rooted(skip_instance_cache=True), **options)
        assert fs.cat("/a") == fs.cat("/a") == name.encode()
    assert fs.cache.info().hits == hits


def test_an_option_is_not_known_by_its_repr():
    class Secret:
        def __repr__(self):
            return "Secret(***)"

    one, two = (fsspec.filesystem("http", auth=Secret(), skip_instance_cache=True) for _ in "12")
    assert identify(one) == identify(one) != identify(two)


def test_http_with_trust_env_belongs_to_the_passwords_in_netrc(tmp_path, monkeypatch):
    monkeypatch.setenv("NETRC", str(netrc := tmp_path / "netrc"))
    fs, found = fsspec.filesystem("http", client_kwargs={"trust_env": True}), []
    for user in "aba":
        netrc.write_text(f"default login {user} password dummy")
        found.append(identify(fs))
    assert found[0] == found[2] != found[1]


S3_OPTIONS = {"endpoint_url": "http://127.0.0.1:9", "key": "dummy", "secret": "dummy"}


@pytest.mark.parametrize(
    ("protocol", "target_options", "released"),
    [
        ("http", {}, "44748922957ecd93"),
        ("http", {"headers": {"User": "a"}, "block_size": 1}, "3e5be8631bdd94f5"),
        ("s3", S3_OPTIONS, "66ca28c2948c0fbe"),
        ("dir", {"path": "/usr", "target_protocol": "file"}, "268241833fae33f8"),
    ],
)
def test_a_store_that_its_options_name_keeps_the_copies_of_version_0_1(
    protocol, target_options, released
):
    variant = identify(fsspec.filesystem(protocol, **target_options)).variant
    assert (variant[:16], len(variant)) == (released, 64)
