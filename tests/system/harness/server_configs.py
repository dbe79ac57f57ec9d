"""How each real server is configured and started.

A recipe takes a Server, writes a configuration into its folder and returns the command line.
Every server stays in the foreground, listens on loopback alone and writes only in that folder."""

import json
import os
import sys
from functools import partial
from pathlib import Path

from .traffic import LOOPBACK

# quickstart unpacks the servers that a machine lacks here, since installing would start them.
UNPACKED = Path(__file__).resolve().parents[3] / "build-servers"


def _installation(*files):
    """The root under which all of `files` are found."""
    for root in (UNPACKED, Path("/")):
        if all((root / file).exists() for file in files):
            return root
    raise FileNotFoundError(f"/{files[-1]} is missing: run ./quickstart --test")


def _write_config(server, text):
    path = server.folder / "config"
    path.write_text(text)
    return path


def _nginx(server, directives, module=None):
    modules = [f"usr/lib/nginx/modules/{module}.so"] if module else []
    root = _installation("usr/sbin/nginx", *modules)
    loads = "".join(f'load_module "{root / path}";' for path in modules)
    temporaries = "".join(f'{name}_temp_path "{server.folder}/{name}";'
                          for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    tls = ""
    if server.certificate:
        tls = (f' ssl http2; ssl_certificate "{server.certificate.path}";'
               f' ssl_certificate_key "{server.certificate.key}"')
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
            server {{
                listen {LOOPBACK}:{server.port}{tls};
                root "{server.root}";
                {directives}
            }}
        }}
        """)
    return [root / "usr/sbin/nginx", "-e", "stderr", "-p", server.folder, "-c", config]


def _apache(server, directives, modules=("autoindex",)):
    root = _installation("usr/sbin/apache2")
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
    return [_installation("usr/bin/caddy") / "usr/bin/caddy", "run", "--config", config]


def _python(server):
    server.access_log = server.output
    return [sys.executable, "-u", "-m", "http.server", "--bind", LOOPBACK,
            "--directory", server.root, str(server.port)]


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
