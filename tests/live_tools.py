"""Parts for tests of live vehicles: credentials made without mixlane, a listener, and waiting."""

import contextlib
import datetime
import io
import socket
import threading
import time

import polars as pl
from cam_tools import pcap, read, udp
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

LOOPBACK = "127.0.0.1"
RMS, DEADLINE_MS = 2.0, 40.0
FLAGS = ["--origin", "48,11", "--rms", RMS]
TRIP_S = 300
"""Tests stop a drive as soon as they have seen enough."""


def until(condition, seconds=200):
    ends = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < ends, "waited in vain"
        time.sleep(0.1)
    return result


def trip(path, y=0.0, speed=20.0):
    """A straight drive to the east, which serves as a file and as lines for stdin."""
    rows = (f"{step / 10},{speed * step / 10},{y},{speed},0\n" for step in range(10 * TRIP_S))
    path.write_text("time,x,y,vx,vy\n" + "".join(rows))
    return path


def log(path):
    """The whole lines of a vehicle's log, which may still grow."""
    text = path.read_text() if path.exists() else ""
    whole = text[: text.rfind("\n") + 1] or "time,station,outcome\n"
    return pl.read_csv(io.StringIO(whole), infer_schema_length=None)


def await_outcome(path, outcome, count=1):
    """Wait for ``count`` more scans that end in this way."""
    before = len(log(path).filter(outcome=outcome))
    until(lambda: len(log(path).filter(outcome=outcome)) >= before + count)


class Listener:
    """A stand-in for the roadside unit, which starts at once."""

    def __enter__(self):
        self._socket, self._datagrams = socket.socket(type=socket.SOCK_DGRAM), []
        self._socket.bind((LOOPBACK, 0))
        self._socket.settimeout(0.1)
        self.port, self._over = self._socket.getsockname()[1], False
        self._thread = threading.Thread(target=self._listen)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._over = True
        self._thread.join()
        self._socket.close()

    def _listen(self):
        while not self._over:
            with contextlib.suppress(TimeoutError):
                self._datagrams.append((udp(self._socket.recv(999)), time.time()))

    def cams(self):
        frames, times = zip(*self._datagrams[:], strict=True)
        return read(pcap(frames, times, link=101))[0]

    def check_every_scan(self, path):
        """Each scan of the log has its CAM, none is left out, and only mixed ones count. Returns the log."""
        scans = log(path)
        until(lambda: set(scans["station"]) <= set(self.cams()["station"]), 20)
        assert set(scans["time"].diff().drop_nulls().round(3)) == {0.1}
        assert scans.filter(~pl.col("outcome").is_in(["mixed", "mistimed"]))["bits"].max() == 0
        true = scans.filter(~pl.col("outcome").is_in(["mixed", "one_sided", "mistimed"])).join(
            self.cams(), "station"
        )
        for axis in ("lat", "lon"):
            assert (true[axis] - true[f"true_{axis}"]).abs().max() < 1e-7
        return scans


class Authority:
    """Writes vehicles' folders in the layout of release 0.1, which must stay readable."""

    def __init__(self):
        self._key = ec.generate_private_key(ec.SECP256R1())

    def _certificate(self, name, key, days):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={n}") for n in (name, "mixlane test authority"))
        ends, root = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days), key is self._key
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), ends - datetime.timedelta(9), ends
        ).add_extension(x509.BasicConstraints(root, None), critical=True)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM)

    def issue(self, folder, days=1, trusting=None):
        key, root = ec.generate_private_key(ec.SECP256R1()), trusting or self
        folder.mkdir()
        (folder / "key.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        (folder / "certificate.pem").write_bytes(self._certificate(folder.name, key, days))
        (folder / "authority.pem").write_bytes(root._certificate("mixlane test authority", root._key, 1))
        return folder
