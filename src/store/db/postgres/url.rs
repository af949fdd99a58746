//! Splits a connection URL into its parameters, as libpq does. No error quotes any part of it.

use percent_encoding::percent_decode_str;

/// The parameters in the order of the URL, where a later one overrides an earlier one.
pub fn split(url: &str) -> Result<Vec<(String, String)>, String> {
    let (_, rest) = url.split_once("://").ok_or("must start with postgres://")?;
    let (user_info, rest) = split_user(rest);
    let rest = without_fragment(rest);
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    let database = database.trim_start_matches('/');
    let (user, password) = user_info.split_once(':').unwrap_or((user_info, ""));
    let (names, ports): (Vec<&str>, Vec<&str>) =
        hosts.split(',').map(split_port).collect::<Result<_, _>>()?;
    // In `user:12/34@host`, a password would pass for a port and a database, and errors would quote it.
    let names_user = !user_info.is_empty() || query.split('&').any(|pair| pair.starts_with("user="));
    if !names_user && hosts.contains(':') && database.contains('@') {
        return Err(ESCAPE.into());
    }

    let (names, ports) = (names.join(","), ports.join(","));
    let in_front =
        [("user", user), ("password", password), ("host", &names), ("port", &ports), ("dbname", database)];
    let mut parameters = Vec::new();
    for (name, value) in in_front.into_iter().filter(|(_, value)| !value.is_empty()) {
        parameters.push((name.into(), decode(value)?));
    }
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let name = decode(name)?;
        // URL libraries write a space as `+`, which libpq would send to the server as it is.
        let has_spaces =
            name.starts_with("options") || ["application_name", "dbname", "host", "user"].contains(&&*name);
        if name == "password" && value.contains('+') {
            parameters.push(("password_with_spaces".into(), decode(&value.replace('+', " "))?));
        }
        parameters.push((name, decode(&if has_spaces { value.replace('+', " ") } else { value.into() })?));
    }
    Ok(parameters)
}

const ESCAPE: &str = "has an invalid host or port; percent-encode any symbols in the password";

/// A `#` stays if it may be part of a password, or if what follows may ask for protection.
fn without_fragment(rest: &str) -> &str {
    let is_in_password =
        |before: &str| before.rsplit(['?', '&']).next().is_some_and(|pair| pair.starts_with("password="));
    match rest.split_once('#') {
        Some((before, fragment)) if !is_in_password(before) && !fragment.contains(['=', '&', '@']) => before,
        _ => rest,
    }
}

/// A password may hold `@` or `?` unencoded, and so may a parameter's value.
fn split_user(rest: &str) -> (&str, &str) {
    let before_path = &rest[..rest.find('/').unwrap_or(rest.len())];
    let in_query =
        |at: usize| before_path[..at].split_once('?').is_some_and(|(_, query)| query.contains('='));
    match before_path.rmatch_indices('@').find(|(at, _)| !in_query(*at)) {
        Some((at, _)) => (&rest[..at], &rest[at + 1..]),
        None => ("", rest),
    }
}

fn split_port(host: &str) -> Result<(&str, &str), String> {
    let (name, port) = match host.strip_prefix('[') {
        Some(rest) => {
            let (address, port) =
                rest.split_once(']').ok_or("has an IPv6 address without its closing bracket")?;
            (address, port.strip_prefix(':').unwrap_or(port))
        }
        None => host.split_once(':').unwrap_or((host, "")),
    };
    if port.bytes().all(|byte| byte.is_ascii_digit()) { Ok((name, port)) } else { Err(ESCAPE.into()) }
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| "has a percent-encoded value that is not text".into())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_part_is_optional_and_symbols_stay_where_they_belong() {
        for (url, expected) in [
            ("postgres://", ""),
            ("postgres://u:pw@/db?host=/dir", "user=u password=pw dbname=db host=/dir"),
            ("postgres://%2Fdir:1,[::1],b:3/d%20b", "host=/dir,::1,b port=1,,3 dbname=d b"),
            ("postgres://u:a@b?c#d:e@h", "user=u password=a@b?c#d:e host=h"),
            ("postgres://h//db#note", "host=h dbname=db"),
            ("postgres://h?dbname=a+b%2B#note", "host=h dbname=a b+"),
            ("postgres://h?password=a#b", "host=h password=a#b"),
            ("postgres://h/db#a?sslmode=require", "host=h dbname=db#a sslmode=require"),
            ("postgres://h:1/a@b?user=u", "host=h port=1 dbname=a@b user=u"),
            ("postgres://h?user=a@b&options=-c+x%3D1&&flag", "host=h user=a@b options=-c x=1 flag="),
        ] {
            let pairs: Vec<String> =
                super::split(url).unwrap().iter().map(|(name, value)| format!("{name}={value}")).collect();
            assert_eq!(pairs.join(" "), expected);
        }
        for url in [
            "postgres:db",
            "postgres://u:hunter/2@h/db",
            "postgres://u:12/hunter@h",
            "postgres://[::1",
            "postgres://%ff",
        ] {
            assert!(!super::split(url).unwrap_err().contains("hunter"), "{url}");
        }
    }
}
