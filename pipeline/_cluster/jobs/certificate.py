"""A throwaway TLS certificate, in a folder that jobs can read and that goes with the run."""

import datetime
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

_PREFIX = ".odesweep-tls-"
_FILE = "key-and-certificate.pem"
_LEASE = "lease"
_ABANDONED_SECONDS = 86_400
_CLOCK_ERROR = datetime.timedelta(days=30)
_LONGEST_RUN = datetime.timedelta(days=365)


@contextmanager
def certificate_in(shared: Path) -> Iterator[Path]:
    """The file with the key and the certificate. Only its owner can read it."""
    try:
        shared.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=shared))
    except OSError as error:
        raise ValueError(
            f"Cannot put the jobs' certificate in {shared}: {error.strerror}. Set shared-temp-directory in "
            "jobqueue.yaml to a folder that you can write to and the nodes can read."
        ) from error
    try:
        _remove_abandoned(shared)
        with filelock.SoftFileLease(folder / _LEASE):
            (folder / _FILE).touch(mode=0o600)
            (folder / _FILE).write_bytes(_key_and_certificate())
            yield folder / _FILE
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def security_from(file: str) -> Security:
    roles = {f"tls_{role}_{part}": file for role in ("client", "scheduler", "worker") for part in ("key", "cert")}
    return Security(require_encryption=True, tls_ca_file=file, **roles)


def _remove_abandoned(shared: Path) -> None:
    """Those of drivers that were killed outright: at once if that was on this machine, and otherwise after a day."""
    for file in shared.glob(f"{_PREFIX}*/{_FILE}"):
        lease = file.with_name(_LEASE)
        with suppress(OSError):  # Also the Timeout of a lease that is held.
            if not lease.exists() or time.time() - lease.stat().st_mtime < _ABANDONED_SECONDS:
                filelock.SoftFileLease(lease).acquire(blocking=False).lock.release()
            shutil.rmtree(file.parent)


def _key_and_certificate() -> bytes:
    """Dask's own is valid only from this second on, and so not yet on a node whose clock is behind."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "odesweep")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - _CLOCK_ERROR,
        not_valid_after=now + _LONGEST_RUN + _CLOCK_ERROR,
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return secret + certificate.public_bytes(pem)
