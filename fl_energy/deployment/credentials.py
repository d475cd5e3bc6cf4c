"""A hub's certificate, a node's key, and the invitation by which a node knows its hub."""

import ipaddress
import os
import re
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from pydantic import BaseModel, Field, StrictInt, field_validator

from fl_energy.errors import InputError
from fl_energy.storage import read_json, replacing, write_json

_LIFETIME = timedelta(days=3650)
# A node's clock may be behind.
_BACKDATED = timedelta(days=30)
_HOST_NAME = re.compile(r"(?=.{1,253}$)([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?", re.I)


class Invitation(BaseModel):
    host: str
    port: Annotated[StrictInt, Field(gt=0, lt=2**16)]
    certificate: str

    @field_validator("host")
    @classmethod
    def _is_a_host(cls, host: str) -> str:
        _named(host)
        return host

    @classmethod
    def load(cls, file: Path) -> Self:
        try:
            invitation = cls.model_validate(read_json(file))
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=invitation.certificate)
            x509.load_pem_x509_certificate(invitation.certificate.encode())
        except (InputError, ValueError, TypeError, OSError):
            problem = "is not an invitation" if file.exists() else "does not exist"
            raise InputError(f"{file} {problem}. Give the invitation.json of the coordinator's hub.") from None
        return invitation

    def save(self, file: Path) -> None:
        write_json(file, self.model_dump())

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def expires(self) -> datetime:
        return x509.load_pem_x509_certificate(self.certificate.encode()).not_valid_after_utc


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def save_key(file: Path, key: ec.EllipticCurvePrivateKey) -> None:
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    with replacing(file) as scratch, os.fdopen(os.open(scratch, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as opened:
        opened.write(pem)


def load_key(file: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(file.read_bytes(), None)
    except (OSError, ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"{file} is missing or damaged. Restore it, or make a new home with `fl-energy node init`.")
    return key


def certificate_for(host: str, key: ec.EllipticCurvePrivateKey) -> str:
    """It signs itself, and can sign no other."""
    name, now = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "fl-energy hub")]), datetime.now(UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
    certificate = (
        builder.not_valid_before(now - _BACKDATED)
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.SubjectAlternativeName([_named(host)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def _named(host: str) -> x509.GeneralName:
    if host.isascii() and _HOST_NAME.fullmatch(host):
        return x509.DNSName(host)
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        address = None
    if address is None or address.is_unspecified or "%" in host:
        raise InputError(
            f"--host is {host!r}: expected the name or the IP address at which the sites reach this machine."
        )
    return x509.IPAddress(address)
