"""A test authority's certificates, the fleet's key, and the TLS settings under which a pair meets."""

import datetime
import re
import secrets
import ssl
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from mixlane.errors import InputError, argument, whole_number
from mixlane.files import private_folder, whole_folder, write_private
from mixlane.live.protocol.sealing import KEY_BYTES

AUTHORITY, CERTIFICATE, KEY = "authority.pem", "certificate.pem", "key.pem"
FLEET_KEY = "fleet.key"
_CLOCK_ALLOWANCE = datetime.timedelta(hours=1)
_AUTHORITY_NAME = "mixlane test authority"
_UNUSED_KEY_USAGES = dict.fromkeys(
    (
        "content_commitment",
        "key_encipherment",
        "data_encipherment",
        "key_agreement",
        "crl_sign",
        "encipher_only",
        "decipher_only",
    ),
    False,
)


def make_credentials(out: Path, names: list[str], days: int) -> None:
    """Write each vehicle's keys and certificates into a folder in ``out``. The authority's is not kept."""
    days = whole_number("--days", days, 1, 3650)
    for name in names:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
            raise InputError(
                f"The name {name!r} cannot name a folder. Use up to 64 of A-Z, a-z, 0-9, - and _."
            )
    if len({name.lower() for name in names}) < len(names):
        raise InputError("A name is given twice. Give each vehicle its own.")
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out} exists, and keys are never replaced. Choose a new folder with -o.")
    now = datetime.datetime.now(datetime.UTC)
    period = now - _CLOCK_ALLOWANCE, now + datetime.timedelta(days=days)
    signer = ec.generate_private_key(ec.SECP256R1())
    authority = _certificate(_AUTHORITY_NAME, signer, signer, period)
    fleet_key = secrets.token_hex(KEY_BYTES)
    with whole_folder(out) as draft:
        for name in names:
            folder, key = private_folder(draft / name), ec.generate_private_key(ec.SECP256R1())
            secret = key.private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
            write_private(folder / KEY, secret.decode())
            write_private(folder / FLEET_KEY, f"{fleet_key}\n")
            (folder / CERTIFICATE).write_bytes(_certificate(name, key, signer, period))
            (folder / AUTHORITY).write_bytes(authority)


def _certificate(
    name: str,
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    period: tuple[datetime.datetime, datetime.datetime],
) -> bytes:
    root = key is signer
    subject, issuer = (
        x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, n)]) for n in (name, _AUTHORITY_NAME)
    )
    builder = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(period[0])
        .not_valid_after(period[1])
        .add_extension(x509.BasicConstraints(ca=root, path_length=0 if root else None), critical=True)
        .add_extension(
            x509.KeyUsage(digital_signature=not root, key_cert_sign=root, **_UNUSED_KEY_USAGES), critical=True
        )
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
    )
    if not root:
        roles = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = builder.add_extension(x509.ExtendedKeyUsage(roles), critical=False)
    return builder.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def read_fleet_key(folder: Path) -> bytes:
    """The secret that all vehicles of one `mixlane credentials` share. Folders of release 0.1 have none."""
    path = folder / FLEET_KEY
    try:
        key = bytes.fromhex(path.read_text("ascii"))
    except FileNotFoundError:
        raise InputError(
            f"{path} is missing, so this vehicle cannot join a fleet. "
            "Make new folders with `mixlane credentials`, or drive as a pair with "
            f"{argument('listen', 7202)} on one side and {argument('connect', 7202)} on the other."
        ) from None
    except (OSError, ValueError):
        key = b""
    if len(key) != KEY_BYTES:
        raise InputError(f"{path} is damaged or not readable. Copy it from another vehicle of the fleet.")
    return key


def tls_context(folder: Path, *, listening: bool) -> ssl.SSLContext:
    """Set up TLS 1.3 that demands a valid certificate of the folder's authority, and trusts no other."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # a vehicle has no host name: the authority's signature admits it
    context.verify_mode = ssl.CERT_REQUIRED
    if listening:
        context.num_tickets = 0  # no resumption, so every meeting checks the certificate anew
    remedy = "Give one vehicle's folder from `mixlane credentials`."
    for name in (AUTHORITY, CERTIFICATE, KEY):
        if not (folder / name).is_file():
            raise InputError(f"{folder / name} is missing. {remedy}")
    try:
        context.load_verify_locations(folder / AUTHORITY)
        context.load_cert_chain(folder / CERTIFICATE, folder / KEY, password=b"")
    except OSError as error:
        cause = "damaged, encrypted or not a set" if isinstance(error, ssl.SSLError) else "not readable"
        raise InputError(f"{folder}: the key and certificates are {cause}. {remedy}") from None
    return context
