"""Certificates. One with no issuer is self-signed, and can serve as an authority."""

from dataclasses import dataclass
from pathlib import Path

from .processes import run
from .traffic import LOOPBACK


@dataclass
class Certificate:
    path: Path
    key: Path


def make_certificate(stem, subject=f"IP:{LOOPBACK}", issuer=None):
    made = Certificate(stem.with_suffix(".pem"), stem.with_suffix(".key"))
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:prime256v1",
        "-nodes",
        "-days",
        "2",
        "-subj",
        f"/CN={stem.name}",
        "-addext",
        f"subjectAltName={subject}",
        *(["-CA", issuer.path, "-CAkey", issuer.key] if issuer else []),
        "-out",
        made.path,
        "-keyout",
        made.key,
    )
    return made
