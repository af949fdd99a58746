"""Sets up Envoy to add a fixed token with its `credential_injector` filter."""

import json
from pathlib import Path

from .. import rig, tools
from ..process import Command, output
from .setup import Setup

Json = dict[str, object]


def version() -> str:
    return output([tools.envoy(), "--version"]).split("/")[-4]


def command(setup: Setup, folder: Path, port: int, upstream: int, ca: Path) -> Command:
    secret = {"secret": {"inline_string": f"Bearer {rig.identity().token}"}}
    listener = {
        "address": _address(port),
        "filter_chains": [{"filters": [_connection_manager(setup, folder)]}],
    }
    resources = {
        "secrets": [{"name": "token", "generic_secret": secret}],
        "listeners": [listener],
        "clusters": [_cluster(setup, upstream, ca)],
    }
    config = folder / "envoy.json"
    no_stats = {"stats_matcher": {"reject_all": True}}
    config.write_text(json.dumps({"static_resources": resources, "stats_config": no_stats}))
    flags = ["--concurrency", str(setup.workers), "--disable-hot-restart", "--log-level", "error"]
    return [tools.envoy(), "-c", config, *flags]


def _connection_manager(setup: Setup, folder: Path) -> Json:
    host = {
        "name": "indeed",
        "domains": ["*"],
        "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "indeed", "timeout": "0s"}}],
        "request_headers_to_add": [
            {"header": {"key": "indeed-client-id", "value": rig.identity().client_id}}
        ],
        "request_headers_to_remove": ["broker-employer"],
    }
    token = _extension("http.injected_credentials.generic.v3.Generic", credential={"name": "token"})
    filters = [
        _extension(
            "filters.http.credential_injector.v3.CredentialInjector", overwrite=True, credential=token
        ),
        _extension("filters.http.router.v3.Router", dynamic_stats=False, suppress_envoy_headers=True),
    ]
    log = _extension("access_loggers.file.v3.FileAccessLog", path=str(folder / "access.log"))
    return _extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="proxy",
        generate_request_id=False,
        route_config={"virtual_hosts": [host]},
        http_filters=filters,
        access_log=[log] if setup.access_log else [],
    )


def _cluster(setup: Setup, upstream: int, ca: Path) -> Json:
    http2 = setup.protocol == "h2"
    tls = {
        "tls_params": {"tls_minimum_protocol_version": "TLSv1_3", "tls_maximum_protocol_version": "TLSv1_3"},
        "alpn_protocols": ["h2" if http2 else "http/1.1"],
        "validation_context": {
            "trusted_ca": {"filename": str(ca)},
            "match_typed_subject_alt_names": [{"san_type": "DNS", "matcher": {"exact": "localhost"}}],
        },
    }
    kind = "upstreams.http.v3.HttpProtocolOptions"
    protocol = "http2_protocol_options" if http2 else "http_protocol_options"
    options = _extension(kind, explicit_http_config={protocol: {}})["typed_config"]
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": _address(upstream)}}]}]
    return {
        "name": "indeed",
        "load_assignment": {"cluster_name": "indeed", "endpoints": endpoints},
        "typed_extension_protocol_options": {f"envoy.extensions.{kind}": options},
        "transport_socket": _extension("transport_sockets.tls.v3.UpstreamTlsContext", common_tls_context=tls),
    }


def _extension(kind: str, **fields: object) -> Json:
    name = "envoy." + kind.partition(".v3.")[0]
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **fields}}


def _address(port: int) -> Json:
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}
