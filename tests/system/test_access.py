"""Credentials, certificates and proxies, and where secrets must not end up."""

import base64
import errno
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from harness import KIB, MIB
from harness.certificates import make_certificate
from harness.origin import Origin, Reply
from harness.processes import run
from harness.traffic import LOOPBACK
from harness.trees import assert_reads, assert_same_tree, digest, write_file, write_files
from harness.waiting import wait_until

USER, SECRET = "ada", "c0rrect-h0rse-battery"
LOGIN = (USER, SECRET)
BASIC = base64.b64encode(f"{USER}:{SECRET}".encode()).decode()
NETRC = f"machine {LOOPBACK} login {USER} password {SECRET}\n"

# For each option: what its file holds, and the header that this makes a request carry.
SECRET_FILES = {
    "credentials_file": (f"{USER}:{SECRET}\n", ("Authorization", f"Basic {BASIC}")),
    "netrc_file": (NETRC, ("Authorization", f"Basic {BASIC}")),
    "bearer_file": (f"{SECRET}\n", ("Authorization", f"Bearer {SECRET}")),
    "header_file": (f"# ours\nX-Team: films\nX-Api-Key: {SECRET}\n", ("X-Api-Key", SECRET)),
}


@pytest.fixture
def tree(www):
    write_file(www / "small", KIB)
    write_file(www / "sub/large", MIB + 7)


@pytest.fixture
def secret_file(scratch):
    """secret_file(option) writes that option's file, and returns it as a mount option."""

    def write(option, secret=SECRET):
        path = scratch / option
        path.write_text(SECRET_FILES[option][0].replace(SECRET, secret))
        return {option: path}

    return write


def challenge(request, reply):
    return Reply(401, {"WWW-Authenticate": 'Basic realm="tests"'})


def demand(origin, header):
    name, value = header
    origin.hook(None, challenge, when=lambda request: request.headers.get(name.lower()) != value)


def assert_keeps_secret(larderfs, mount, secrets=(SECRET, BASIC)):
    """Also unmounts, so that all that the cache will hold has been written."""

    def cache_files():
        return {path: path.read_bytes() for path in mount.cache_dir.rglob("*") if path.is_file()}

    places = {
        "arguments": Path(f"/proc/{mount.pid}/cmdline").read_bytes(),
        "mount table": Path("/proc/self/mountinfo").read_bytes(),
        "status": larderfs.run("status", mount.path).stdout.encode(),
        "status as JSON": larderfs.run("status", mount.path, "--json").stdout.encode(),
    }
    places |= {f"{path}, while mounted": content for path, content in cache_files().items()}
    mount.unmount()
    places |= cache_files() | {"log": larderfs.log().encode()}
    assert b"GET " in places["log"], "the mount needs the debug option"
    assert [name for name, text in places.items() if any(s.encode() in text for s in secrets)] == []


@pytest.mark.parametrize(
    "kind, option",
    [
        ("nginx-guarded-tls", "credentials_file"),
        ("nginx-guarded-tls", "netrc_file"),
        ("apache-digest", "credentials_file"),
        ("apache-digest-tls", "netrc_file"),
    ],
)
def test_a_password_opens_basic_and_digest_and_stays_secret(
    larderfs, serve, www, tree, secret_file, kind, option
):
    server = serve(kind, login=LOGIN)
    mount = larderfs.mount(server.url, ca_file=server.ca_file, debug=True, **secret_file(option))
    assert_same_tree(mount.path, www)
    assert_keeps_secret(larderfs, mount)


def test_the_netrc_in_the_home_folder_needs_no_option(larderfs, serve, www, tree, scratch):
    (scratch / ".netrc").write_text(NETRC)
    assert_same_tree(larderfs.mount(serve("nginx-guarded", login=LOGIN).url).path, www)


@pytest.mark.parametrize("option", ["bearer_file", "header_file"])
def test_a_token_or_header_goes_over_http2_and_stays_secret(
    larderfs, serve, www, tree, secret_file, option
):
    server = serve("nginx-guarded-tls", header=SECRET_FILES[option][1])
    mount = larderfs.mount(server.url, ca_file=server.ca_file, debug=True, **secret_file(option))
    assert_same_tree(mount.path, www)
    assert {request.protocol for request in server.traffic()} == {"HTTP/2.0"}
    assert_keeps_secret(larderfs, mount)


@pytest.mark.parametrize("place", ["password", "query"])
def test_a_secret_in_the_url_works_and_is_wiped(larderfs, serve, www, tree, place):
    if place == "password":
        url = serve("nginx-guarded", login=LOGIN).url.replace("//", f"//{USER}:{SECRET}@")
    else:
        url = f"{serve('nginx').url}?token={SECRET}"
    mount = larderfs.mount(url, debug=True)
    assert_same_tree(mount.path, www)
    assert_keeps_secret(larderfs, mount)


@pytest.mark.parametrize("kind", ["nginx-guarded-tls", "apache-digest"])
def test_a_wrong_password_is_reported_but_not_quoted(larderfs, serve, secret_file, kind):
    server = serve(kind, login=(USER, "another"))
    line = larderfs.refusal(server.url, ca_file=server.ca_file, **secret_file("credentials_file"))
    assert "401" in line and SECRET not in line


@pytest.mark.parametrize("option", ["credentials_file", "bearer_file", "header_file"])
def test_a_malformed_file_is_named_but_not_quoted(larderfs, origin, scratch, option):
    (scratch / "malformed").write_text(f"{SECRET} {SECRET}\n")
    line = larderfs.refusal(origin.url, **{option: scratch / "malformed"})
    assert "malformed: line 1" in line and SECRET not in line
    assert origin.traffic() == []


def test_plain_http_carries_no_password_until_one_is_asked_for(
    larderfs, origin, www, tree, secret_file
):
    assert_same_tree(larderfs.mount(origin.url, **secret_file("credentials_file")).path, www)
    assert not any("authorization" in request.headers for request in origin.traffic())


@pytest.mark.parametrize("option", ["bearer_file", "header_file", "credentials_file"])
def test_a_secret_can_be_renewed_while_mounted(larderfs, origin, www, secret_file, option):
    files = write_files(www, 3, KIB)
    name, value = SECRET_FILES[option][1]
    demand(origin, (name, value))
    mount = larderfs.mount(origin.url, **secret_file(option))
    assert_reads(mount / "file000", files["file000"])
    origin.behave()
    renewed = base64.b64encode(f"{USER}:renewed".encode()).decode()
    demand(origin, (name, value.replace(SECRET, "renewed").replace(BASIC, renewed)))
    with pytest.raises(PermissionError):
        (mount / "file001").read_bytes()
    secret_file(option, "renewed")
    assert_same_tree(mount.path, www)


@pytest.mark.parametrize("option", SECRET_FILES)
def test_secrets_do_not_follow_a_redirect_to_another_server(
    larderfs, origin, www, resources, secret_file, option
):
    content = write_file(www / "file", MIB)
    write_file(www / "guarded", KIB)
    other = resources.enter_context(closing(Origin(www)))
    other.hook("/guarded", challenge)
    origin.hook(
        None,
        lambda request, reply: Reply(302, {"Location": other.url + request.path[1:]}),
        when=lambda request: request.path != "/",
    )
    demand(origin, SECRET_FILES[option][1])
    mount = larderfs.mount(origin.url, **secret_file(option))
    assert_reads(mount / "file", content)
    with pytest.raises(PermissionError):
        (mount / "guarded").read_bytes()
    sent = {name for request in other.traffic() for name in request.headers}
    assert "host" in sent and not sent & {"authorization", "x-api-key", "x-team"}


@pytest.fixture
def authority(scratch):
    return make_certificate(scratch / "authority", subject="DNS:authority.invalid")


@pytest.fixture
def mutual_tls(serve, scratch, authority):
    certificate = make_certificate(scratch / "server", issuer=authority)
    return serve("nginx-guarded-tls", certificate=certificate, client_authority=authority)


@pytest.mark.parametrize("files", ["two-files", "one-file"])
def test_a_private_authority_vouches_for_both_ends(
    larderfs, mutual_tls, authority, www, tree, scratch, files
):
    client = make_certificate(scratch / "client", issuer=authority)
    if files == "one-file":
        client.path.write_text(client.path.read_text() + client.key.read_text())
    mount = larderfs.mount(
        mutual_tls.url,
        ca_file=authority.path,
        cert_file=client.path,
        key_file=client.key if files == "two-files" else None,
        debug=True,
    )
    assert_same_tree(mount.path, www)
    assert {request.protocol for request in mutual_tls.traffic()} == {"HTTP/2.0"}
    assert_keeps_secret(larderfs, mount, secrets=client.key.read_text().splitlines()[1:3])


@pytest.mark.parametrize("fault", ["none", "another-authority", "another-key"])
def test_an_unfit_client_certificate_is_reported(larderfs, mutual_tls, authority, scratch, fault):
    client = make_certificate(scratch / "client")
    options = {
        "none": {},
        "another-authority": {"cert_file": client.path, "key_file": client.key},
        "another-key": {"cert_file": client.path, "key_file": authority.key},
    }[fault]
    assert "certificate" in larderfs.refusal(mutual_tls.url, ca_file=authority.path, **options)


@pytest.mark.parametrize("form", [[], ["-traditional"]])
def test_a_key_with_a_passphrase_is_refused(larderfs, origin, scratch, form):
    client = make_certificate(scratch / "client")
    locked = scratch / "locked"
    run("openssl", "pkey", *form, "-in", client.key, "-out", locked, "-aes128", "-passout=pass:x")
    assert "passphrase" in larderfs.refusal(origin.url, cert_file=client.path, key_file=locked)


def test_a_client_certificate_does_not_follow_a_redirect(
    larderfs, origin, mutual_tls, authority, www, scratch
):
    write_file(www / "file", KIB)
    client = make_certificate(scratch / "client", issuer=authority)
    origin.hook("/file", lambda request, reply: Reply(302, {"Location": mutual_tls.url + "file"}))
    mount = larderfs.mount(
        origin.url, ca_file=authority.path, cert_file=client.path, key_file=client.key
    )
    with pytest.raises(OSError) as failure:
        (mount / "file").read_bytes()
    assert failure.value.errno == errno.EIO
    assert {request.status for request in mutual_tls.traffic()} == {400}


def with_login(proxy, password=SECRET):
    return proxy.url.replace("//", f"//{USER}:{password}@")


@pytest.mark.parametrize("kind", ["nginx", "nginx-tls"])
@pytest.mark.parametrize("way", ["option", "variable"])
def test_every_request_goes_through_the_proxy(larderfs, serve, www, tree, dead_address, kind, way):
    server = serve(kind)
    proxy = serve("apache-proxy", backend=server, login=LOGIN)
    variable = server.url.partition(":")[0] + "_proxy"
    by_option = way == "option"
    larderfs.launcher = ["env", f"{variable}={dead_address if by_option else with_login(proxy)}"]
    mount = larderfs.mount(
        server.url,
        background=True,
        ca_file=server.ca_file,
        proxy=with_login(proxy) if by_option else None,
    )
    assert_same_tree(mount.path, www)
    mount.unmount()
    # A tunnel is logged when it closes, and the origin sees one connection for each.
    expected = server.traffic().connections() if server.certificate else len(server.traffic())
    wait_until(lambda: len(proxy.traffic()) >= expected, "the proxy to log every request")


@pytest.mark.parametrize("way", ["no_proxy", "empty-option"])
def test_the_proxy_of_the_environment_can_be_bypassed(
    larderfs, nginx, www, tree, dead_address, way
):
    larderfs.launcher = ["env", f"http_proxy={dead_address}"]
    assert "connect" in larderfs.refusal(nginx.url)
    larderfs.launcher += [f"no_proxy={LOOPBACK}"] if way == "no_proxy" else []
    mount = larderfs.mount(nginx.url, background=True, proxy=None if way == "no_proxy" else "")
    assert_same_tree(mount.path, www)


def test_a_proxys_password_stays_secret(larderfs, serve, nginx, www, tree):
    proxy = serve("apache-proxy", backend=nginx, login=LOGIN)
    mount = larderfs.mount(nginx.url, proxy=with_login(proxy), debug=True)
    assert_same_tree(mount.path, www)
    assert_keeps_secret(larderfs, mount)


@pytest.mark.parametrize("way", ["option", "variable"])
@pytest.mark.parametrize(
    "form", ["sock5://{}@{}", "http://{}@{}x", "http://{} @{}", "http:/{}@[{}"]
)
def test_a_mistyped_proxy_is_reported_but_not_quoted(larderfs, origin, dead_address, way, form):
    proxy = form.format(f"{USER}:{SECRET}", dead_address)
    larderfs.launcher = ["env", f"http_proxy={proxy}"] if way == "variable" else []
    options = {"proxy": proxy, "status": 2} if way == "option" else {}
    line = larderfs.refusal(origin.url, **options)
    assert "proxy" in line and SECRET not in line
    assert origin.traffic() == []


def test_a_private_authority_vouches_for_a_proxy(larderfs, serve, nginx, www, tree):
    proxy = serve("apache-proxy-tls", backend=nginx, login=LOGIN)
    assert "certificate" in larderfs.refusal(nginx.url, proxy=with_login(proxy))
    mount = larderfs.mount(nginx.url, proxy=with_login(proxy), ca_file=proxy.ca_file)
    assert_same_tree(mount.path, www)


@pytest.mark.parametrize("kind", ["nginx", "nginx-tls"])
def test_a_proxy_that_refuses_the_password_is_reported(larderfs, serve, kind):
    server = serve(kind)
    proxy = serve("apache-proxy", backend=server, login=(USER, "another"))
    line = larderfs.refusal(server.url, ca_file=server.ca_file, proxy=with_login(proxy))
    assert "407" in line and SECRET not in line
    assert len(proxy.traffic()) <= 2, "asking again cannot help, and may lock the account"


@pytest.fixture
def member(larderfs, scratch):
    """member(name, url) is one machine of a fleet."""
    return lambda name, url, **options: larderfs.mount(
        url, at=scratch / name, cache_dir=scratch / f"{name}-cache", **options
    )


def test_a_fleet_downloads_a_file_once_and_sees_it_change(serve, nginx, www, member):
    old = write_file(www / "file", 12 * MIB)
    varnish = serve("varnish", backend=nginx, ttl="1s")
    fleet = [member(name, varnish.url, ttl=1) for name in "ab"]
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(lambda m: digest((m / "file").read_bytes()), fleet)) == {digest(old)}
    assert len(old) <= nginx.traffic().downloaded() < 1.25 * len(old)

    new = write_file(www / "file", 12 * MIB, version=1)

    def shows_the_change(mount):
        with open(mount / "file", "rb") as file:
            return file.read(KIB) == new[:KIB]

    for mount in fleet:
        wait_until(lambda: shows_the_change(mount), "the new version", interval=0.1)
        assert_reads(mount / "file", new)


def test_a_proxys_old_copy_is_not_mixed_into_a_newer_version(serve, nginx, www, member):
    old = write_file(www / "file", 6 * MIB)
    varnish = serve("varnish", backend=nginx)
    assert_reads(member("a", varnish.url) / "file", old)
    new = write_file(www / "file", 6 * MIB, version=1)
    mount = member("b", varnish.url, ttl=0)
    with open(mount / "file", "rb") as file:
        assert os.pread(file.fileno(), KIB, 0) == new[:KIB]
    mount.unmount()
    assert_reads(member("b", varnish.url) / "file", new)
