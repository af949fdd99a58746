//! Answers CONNECT. For Indeed's hosts the broker ends TLS itself, and nothing is ever tunnelled onwards.

use bytes::Bytes;
use http::request::Parts;
use http::{Response, Version};

use crate::base::INDEED_HOSTS;
use crate::web::{Code, EndTls, Form, Peer, Problem};

/// `tls` is absent while the forward proxy is off. The calls that follow must identify their caller.
pub fn answer(tls: Option<&EndTls>, request: &Parts, peer: Peer) -> Result<Response<Bytes>, Problem> {
    let refuse = |reason: &'static str, detail: &str| {
        Err(Problem::new(Code::Forbidden, format!("{reason}. {detail}")).in_form(Form::Reason(reason)))
    };
    let authority = request.uri.authority().filter(|_| request.uri.scheme().is_none());
    let host = authority.and_then(|authority| authority.as_str().strip_suffix(":443"));
    if !host.is_some_and(|host| INDEED_HOSTS.iter().any(|ours| ours.eq_ignore_ascii_case(host))) {
        let [api, auth] = INDEED_HOSTS;
        return refuse(
            "This proxy serves only Indeed; add other hosts to NO_PROXY",
            &format!("The target of CONNECT must be {api}:443 or {auth}:443."),
        );
    }
    let Some(tls) = tls else {
        return refuse(
            "Set forward_proxy.enabled = true to use the broker as HTTPS_PROXY",
            "Or call the broker as a plain server, and add Indeed's hosts to NO_PROXY.",
        );
    };
    if request.version == Version::HTTP_2 || matches!(peer, Peer::Tunnel) {
        return refuse(
            "Send CONNECT once, in HTTP/1.1",
            "The calls inside the connection that it opens may use HTTP/2.",
        );
    }
    let mut response = Response::new(Bytes::new());
    response.extensions_mut().insert(tls.clone());
    Ok(response)
}
