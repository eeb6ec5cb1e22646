import tempfile

import grpc
import pytest
import trustme

from helpers import run_cli
from linkadapt import Allocation, ChannelEstimate, Client, InvalidInputError, ServerError, Ue
from linkadapt.server.security import read_certificates
from linkadapt.server.settings import Settings
from serving import H, serving


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, ours, other = tmp_path_factory.mktemp("tls"), trustme.CA(), trustme.CA()
    for name, ca in (("server", ours), ("client", ours), ("stranger", other)):
        issued = ca.issue_cert("127.0.0.1", "localhost")
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.crt")
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    ours.cert_pem.write_to_path(folder / "ca.crt")
    other.cert_pem.write_to_path(folder / "other.crt")
    return {path.name: path for path in folder.iterdir()} | {"absent": folder / "absent"}


def is_served(server, files, *names, place=0):
    pems = [files[name].read_bytes() for name in names]
    with Client(
        server.address.split(",")[place],
        credentials=grpc.ssl_channel_credentials(*pems) if names else None,
    ) as client:
        try:
            return bool(
                client.select_mcs(ChannelEstimate(H, 1.0), Allocation(6), [Ue(1, 2)]).grants
            )
        except ServerError:
            return False


def test_tls(files):
    with serving(tls_cert=files["server.crt"], tls_key=files["server.key"]) as (server, _):
        assert [is_served(server, files, *names) for names in (["ca.crt"], ["other.crt"], [])] == [
            True,
            False,
            False,
        ]


def test_tls_on_several_addresses_and_over_a_unix_socket(files):
    with tempfile.TemporaryDirectory() as folder:
        listen = f"127.0.0.1:0,unix:{folder}/socket,127.0.0.1:0"
        pair = {"tls_cert": files["server.crt"], "tls_key": files["server.key"]}
        with serving(listen=listen, **pair) as (server, _):
            for place in range(3):
                assert is_served(server, files, "ca.crt", place=place)
                assert not is_served(server, files, "other.crt", place=place)


def test_mutual_tls(files):
    pair = {"tls_cert": files["server.crt"], "tls_key": files["server.key"]}
    with serving(**pair, tls_client_ca=files["ca.crt"]) as (server, _):
        assert is_served(server, files, "ca.crt", "client.key", "client.crt")
        assert not is_served(server, files, "ca.crt", "stranger.key", "stranger.crt")
        assert not is_served(server, files, "ca.crt")
        flags = [
            "--tls-ca",
            files["ca.crt"],
            "--tls-cert",
            files["client.crt"],
            "--tls-key",
            files["client.key"],
        ]
        assert run_cli("bench", "--server", server.address, "--decisions", 2, *flags) == 0


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("server.crt", None, None), "tls_key: is missing"),
        ((None, None, "ca.crt"), "tls_cert: is missing"),
        (("server.crt", "absent", None), "tls_key: .* is not a file"),
        (("server.key", "server.key", None), "tls_cert: does not hold a certificate"),
        (
            ("server.crt", "client.key", None),
            "tls_key: does not hold the unencrypted key of tls_cert",
        ),
        (("server.crt", "server.key", "server.key"), "tls_client_ca: does not hold a certificate"),
    ],
)
def test_a_wrong_file_is_named(files, names, message):
    given = dict(zip(("tls_cert", "tls_key", "tls_client_ca"), map(files.get, names), strict=True))
    with pytest.raises(InvalidInputError, match=message):
        read_certificates(Settings(**given))


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "localhost.example"])
def test_plaintext_beyond_loopback_takes_a_setting(files, host):
    """Only the settings are checked: nothing listens there."""
    address, pair = f"{host}:1", {"tls_cert": files["server.crt"], "tls_key": files["server.key"]}
    with pytest.raises(InvalidInputError, match=r"^listen: is beyond loopback"):
        read_certificates(Settings(listen=address, allow_plaintext_metrics=True))
    with pytest.raises(InvalidInputError, match=r"^metrics_listen: is beyond loopback"):
        read_certificates(Settings(metrics_listen=address, **pair))
    assert (
        read_certificates(Settings(listen=address, metrics_listen=address, allow_plaintext=True))
        is None
    )
    assert read_certificates(
        Settings(listen=address, metrics_listen=address, allow_plaintext_metrics=True, **pair)
    )
    assert read_certificates(Settings(listen="[::1]:1", metrics_listen="LocalHost:1")) is None


def test_a_reload_takes_new_certificates_and_keeps_open_connections(files, tmp_path):
    cert, key, ca = (tmp_path / name for name in ("tls.crt", "tls.key", "ca.crt"))

    def install(*names):
        for path, name in zip((cert, key, ca), names, strict=True):
            path.write_bytes(files[name].read_bytes())

    old, new = ("ca.crt", "client.key", "client.crt"), ("other.crt", "stranger.key", "stranger.crt")
    install("server.crt", "server.key", "ca.crt")
    credentials = grpc.ssl_channel_credentials(*(files[name].read_bytes() for name in old))
    with (
        serving(tls_cert=cert, tls_key=key, tls_client_ca=ca) as (server, _),
        Client(server.address, credentials=credentials) as connected,
    ):
        assert connected.release_ues([9]) == 0
        install("stranger.crt", "server.key", "other.crt")  # a key of another certificate
        server.reload()
        assert (is_served(server, files, *old), is_served(server, files, *new)) == (True, False)
        install("stranger.crt", "stranger.key", "other.crt")
        server.reload()
        assert (is_served(server, files, *old), is_served(server, files, *new)) == (False, True)
        assert not is_served(server, files, "other.crt", *old[1:])
        assert connected.release_ues([9]) == 0
