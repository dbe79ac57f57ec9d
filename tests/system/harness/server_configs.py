"""How each real server is configured and started.

A recipe takes a Server, writes a configuration into its folder and returns the command line.
Every server stays in the foreground, writes only in that folder, and listens on loopback alone or
in a network namespace of the test's."""

import base64
import hashlib
import json
import os
import re
import sys
from functools import partial
from pathlib import Path

from .traffic import LOOPBACK

TOP = Path(__file__).resolve().parents[3]
# quickstart unpacks the servers that a machine lacks here, since installing would start them.
UNPACKED = TOP / "build-servers"


def _installation(*files):
    """The root under which all of `files` are found."""
    for root in (UNPACKED, Path("/")):
        if all((root / file).exists() for file in files):
            return root
    raise FileNotFoundError(f"/{files[-1]} is missing: run ./quickstart --test")


def installed(program):
    return _installation(program) / program


def _write_config(server, text):
    path = server.folder / "config"
    path.write_text(text)
    return path


def _nginx(server, directives, module=None, outside="", addresses=()):
    modules = [f"usr/lib/nginx/modules/{module}.so"] if module else []
    root = _installation("usr/sbin/nginx", *modules)
    loads = "".join(f'load_module "{root / path}";' for path in modules)
    temporaries = "".join(f'{name}_temp_path "{server.folder}/{name}";'
                          for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    tls = ""
    if server.certificate:
        tls = (f' ssl http2; ssl_certificate "{server.certificate.path}";'
               f' ssl_certificate_key "{server.certificate.key}"')
    flags = " ssl http2" if server.certificate else ""
    listens = "".join(f"listen {address}:{server.port}{flags};" for address in addresses)
    config = _write_config(server, f"""
        {loads}
        daemon off;
        master_process off;
        pid "{server.folder}/pid";
        error_log stderr;
        events {{}}
        http {{
            {temporaries}
            log_format tests '"$request" $status $body_bytes_sent $remote_port';
            access_log "{server.access_log}" tests;
            default_type application/octet-stream;
            {outside}
            server {{
                listen {LOOPBACK}:{server.port}{tls};
                {listens}
                root "{server.root}";
                {directives}
            }}
        }}
        """)
    return [root / "usr/sbin/nginx", "-e", "stderr", "-p", server.folder, "-c", config]


def _apache(server, directives, modules=("autoindex",), outside=""):
    root = _installation("usr/sbin/apache2")
    if server.certificate:
        modules = (*modules, "ssl")
        outside += f"""
            SSLEngine on
            SSLCertificateFile "{server.certificate.path}"
            SSLCertificateKeyFile "{server.certificate.key}"
            """
    loads = "\n".join(f'LoadModule {name}_module "{root}/usr/lib/apache2/modules/mod_{name}.so"'
                      for name in ("mpm_event", "authz_core", "dir", *modules))
    account = "User nobody\nGroup nogroup" if os.geteuid() == 0 else ""  # it will not serve as root
    # Some versions fail every PROPFIND unless this is set, though only LOCK would create it.
    locks = f'DavLockDB "{server.folder}/locks"' if "dav_fs" in modules else ""
    config = _write_config(server, f"""
        {loads}
        {account}
        {locks}
        ServerName {LOOPBACK}
        Listen {LOOPBACK}:{server.port}
        DefaultRuntimeDir "{server.folder}"
        PidFile "{server.folder}/pid"
        ErrorLog "{server.output}"
        CustomLog "{server.access_log}" "\\"%r\\" %>s %B %{{remote}}p"
        DocumentRoot "{server.root}"
        <Directory "{server.root}">
            {directives}
        </Directory>
        {outside}
        """)
    return [root / "usr/sbin/apache2", "-X", "-d", server.folder, "-f", config]


def _lighttpd(server):
    root = _installation("usr/sbin/lighttpd")
    # It buffers a log file for seconds, but not a pipe.
    config = _write_config(server, f"""
        server.modules = ("mod_dirlisting", "mod_accesslog")
        server.bind = "{LOOPBACK}"
        server.port = {server.port}
        server.document-root = "{server.root}"
        server.upload-dirs = ("{server.folder}")
        server.stat-cache-engine = "disable"
        mimetype.assign = ("" => "application/octet-stream")
        dir-listing.activate = "enable"
        dir-listing.encoding = "utf-8"
        accesslog.filename = "|exec cat >>'{server.access_log}'"
        accesslog.format = "\\"%r\\" %s %b %{{remote}}p"
        """)
    return [root / "usr/sbin/lighttpd", "-D", "-m", root / "usr/lib/lighttpd", "-f", config]


def _caddy(server, html):
    handlers = [{"handler": "file_server", "root": str(server.root), "browse": {}}]
    if html:  # it answers in JSON whenever the client accepts that
        handlers.insert(0, {"handler": "headers", "request": {"delete": ["Accept"]}})
    config = _write_config(server, json.dumps({
        "admin": {"disabled": True, "config": {"persist": False}},
        "logging": {"logs": {"access": {
            "include": ["http.log.access"],
            "encoder": {"format": "json"},
            "writer": {"output": "file", "filename": str(server.access_log), "roll": False}}}},
        "apps": {"http": {"servers": {"tests": {
            "listen": [f"{LOOPBACK}:{server.port}"],
            "automatic_https": {"disable": True},
            "logs": {},
            "routes": [{"handle": handlers}]}}}}}))
    return [installed("usr/bin/caddy"), "run", "--config", config]


def _python(server):
    server.access_log = server.output
    return [sys.executable, "-u", "-m", "http.server", "--bind", LOOPBACK,
            "--directory", server.root, str(server.port)]


def _webfs(server):
    """Refuses the first byte of an empty file with 400."""
    command = [installed("usr/bin/webfsd"), "-F", "-4", "-i", LOOPBACK]
    return [*command, "-p", str(server.port), "-r", server.root, "-L", server.access_log]


def _aiohttp(server):
    """Links to folders without their slash, and does not redirect to it. It keeps no access log."""
    server.access_log = server.output
    return [sys.executable, "-c", f"""if True:
        from aiohttp import web
        application = web.Application()
        application.router.add_static("/", {str(server.root)!r}, show_index=True)
        web.run_app(application, host="{LOOPBACK}", port={server.port})
        """]


def _nginx_stripping(server, backend, prefix, backend_prefix="/"):
    """A reverse proxy that serves `backend` under another path, and leaves its replies alone."""
    target = backend.url.rstrip("/") + backend_prefix
    return _nginx(server, f"location {prefix} {{ proxy_pass {target}; }}")


def _nginx_guarded(server, login=None, header=None, client_authority=None):
    """Wants a (user, password), a (header name, value), or a certificate from an authority."""
    directives = "autoindex on;"
    if login:
        users = server.folder / "users"
        users.write_text("{}:{{PLAIN}}{}\n".format(*login))
        directives += f'auth_basic tests; auth_basic_user_file "{users}";'
    if header:
        name, value = header
        directives += f'if ($http_{name.lower().replace("-", "_")} != "{value}") {{ return 401; }}'
    if client_authority:
        directives += f'ssl_verify_client on; ssl_client_certificate "{client_authority.path}";'
    return _nginx(server, directives)


def _nginx_limited(server, rate, status):
    """Rounds its sizes, and refuses what passes `rate` requests a second."""
    return _nginx(
        server,
        f"autoindex on; autoindex_exact_size off; limit_req zone=all; limit_req_status {status};",
        outside=f"limit_req_zone $server_port zone=all:32k rate={rate}r/s;",
    )


def _apache_digest(server, login):
    user, password = login
    users = server.folder / "users"
    hashed = hashlib.md5(f"{user}:tests:{password}".encode()).hexdigest()
    users.write_text(f"{user}:tests:{hashed}\n")
    modules = ["autoindex", "auth_digest", "authn_core", "authn_file", "authz_user"]
    return _apache(server, f"""
        Options Indexes
        AuthType Digest
        AuthName tests
        AuthUserFile "{users}"
        Require valid-user
        """, modules)


def _apache_proxy(server, backend, login):
    """A forward proxy that wants a (user, password), and leads to `backend` alone."""
    user, password = login
    users = server.folder / "users"
    hashed = base64.b64encode(hashlib.sha1(password.encode()).digest()).decode()
    users.write_text(f"{user}:{{SHA}}{hashed}\n")
    modules = ("proxy", "proxy_http", "proxy_connect",
               "auth_basic", "authn_core", "authn_file", "authz_user")
    return _apache(server, "Require all denied", modules, f"""
        ProxyRequests On
        AllowCONNECT {backend.port}
        <Proxy "*">
            Require all denied
        </Proxy>
        <ProxyMatch "^(http://)?{re.escape(LOOPBACK)}:{backend.port}(/|$)">
            AuthType Basic
            AuthName tests
            AuthUserFile "{users}"
            Require valid-user
        </ProxyMatch>
        """)


def _varnish(server, backend, ttl="5m"):
    """Runs the configuration that the documentation recommends. It keeps no access log."""
    root = _installation("usr/sbin/varnishd")
    server.access_log = server.output
    [text] = re.findall(r"```vcl\n(.*?)```", (TOP / "docs/access.md").read_text(), re.DOTALL)
    for name, value in ((".host", f'"{LOOPBACK}"'), (".port", f'"{backend.port}"'),
                        ("beresp.ttl", ttl)):
        text, count = re.subn(rf"{re.escape(name)} = .*;", f"{name} = {value};", text)
        assert count == 1, f"docs/access.md must set {name} once"
    return [root / "usr/sbin/varnishd", "-F", "-j", "none", "-T", "none",
            "-a", f"{LOOPBACK}:{server.port}", "-n", server.folder / "state",
            "-s", "malloc,128M", "-p", "vsl_space=1M", "-p", "thread_pool_min=10",
            "-f", _write_config(server, text)]


# Servers that guard a tree or stand in front of another.
ACCESS_RECIPES = {
    "nginx-lan": lambda server, addresses, directives="": _nginx(
        server, f"autoindex on; {directives}", addresses=addresses
    ),
    "nginx-bare": partial(_nginx, directives=""),  # with no folder index
    "apache-bare": partial(_apache, directives="Options None"),
    "nginx-guarded": _nginx_guarded,
    "nginx-guarded-tls": _nginx_guarded,
    "nginx-limited": _nginx_limited,
    "apache-encodings": lambda server, fancy: _apache(
        server,
        "Options Indexes\nAddEncoding x-gzip .gz\nHeader append Vary Accept-Encoding\n"
        + ("IndexOptions FancyIndexing" if fancy else ""),
        modules=("autoindex", "mime", "headers"),
        outside="TypesConfig /dev/null",
    ),
    "nginx-stripping": _nginx_stripping,
    "aiohttp": _aiohttp,
    "webfs": _webfs,
    "apache-digest": _apache_digest,
    "apache-digest-tls": _apache_digest,
    "apache-proxy": _apache_proxy,
    "apache-proxy-tls": _apache_proxy,
    "varnish": _varnish,
}

RECIPES = {
    "nginx": partial(_nginx, directives="autoindex on;"),
    "nginx-rounded": partial(_nginx, directives="autoindex on; autoindex_exact_size off;"),
    "nginx-json": partial(_nginx, directives="autoindex on; autoindex_format json;"),
    "nginx-webdav": partial(_nginx, directives="dav_ext_methods PROPFIND OPTIONS;",
                            module="ngx_http_dav_ext_module"),
    "nginx-tls": partial(_nginx, directives="autoindex on;"),
    "apache-plain": partial(_apache, directives="Options Indexes"),
    "apache-fancy": partial(_apache, directives="Options Indexes\nIndexOptions FancyIndexing"),
    "apache-table": partial(
        _apache, directives="Options Indexes\nIndexOptions FancyIndexing HTMLTable"),
    "apache-webdav": partial(_apache, directives="Dav On", modules=("dav", "dav_fs")),
    "apache-both": partial(_apache, directives="Dav On\nOptions Indexes FollowSymLinks",
                           modules=("autoindex", "dav", "dav_fs")),
    "lighttpd": _lighttpd,
    "caddy-json": partial(_caddy, html=False),
    "caddy-html": partial(_caddy, html=True),
    "python": _python,
}
