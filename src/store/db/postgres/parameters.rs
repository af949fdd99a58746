//! A URL's parameters over libpq's environment variables. Whatever nobody takes is warned about, or refused.

use std::collections::BTreeMap;

use crate::config::Env;

const VARIABLES: [(&str, &str); 25] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslkey", "PGSSLKEY"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("gssencmode", "PGGSSENCMODE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("service", "PGSERVICE"),
];

/// Parameters that ask for protection. So may a service file, which is not read.
const PROTECTIVE: [&str; 12] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "sslcrl",
    "sslcrldir",
    "ssl_min_protocol_version",
    "channel_binding",
    "gssencmode",
    "require_auth",
    "requirepeer",
    "service",
];

/// These look protective, and are not.
const HARMLESS: [&str; 5] = ["gsslib", "sslcompression", "sslnegotiation", "sslpassword", "sslkeylogfile"];

/// What libraries call their switch for TLS. Turned off, it asks for nothing.
const SWITCHES: [&str; 5] = ["ssl", "requiressl", "tls", "usessl", "usetls"];

pub struct Parameters {
    values: BTreeMap<String, String>,
    pub warnings: Vec<String>,
}

impl Parameters {
    pub fn new(from_url: Vec<(String, String)>, env: &Env) -> Result<Self, String> {
        let mut values: BTreeMap<String, String> = BTreeMap::new();
        let (mut warnings, variable) =
            (Vec::new(), |name: &str| env.0.get(name).filter(|value| !value.is_empty()));
        for (name, value) in from_url {
            if SWITCHES.contains(&&*plain(&name)) && is_off(&value) {
                warnings.push(ignored(&shown(&name, &value)));
                continue;
            }
            // These say "at least TLS", and so must not weaken a mode that verifies.
            let mode = values.get("sslmode").or(variable("PGSSLMODE"));
            let is_met = (name == "ssl" || name == "requiressl")
                && mode.is_some_and(|mode| mode.to_ascii_lowercase().starts_with("verify"));
            let (name, value) = canonical(name, value)?;
            match values.get_mut(&name) {
                Some(earlier) if name == "options" => *earlier = format!("{earlier} {value}"),
                _ if is_met => {}
                _ => drop(values.insert(name, value)),
            }
        }
        for (name, in_env) in VARIABLES {
            if let Some(value) = variable(in_env) {
                values.entry(name.into()).or_insert_with(|| value.clone());
            }
        }
        if variable("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
            values.entry("sslmode".into()).or_insert_with(|| "require".into());
        }
        Ok(Self { values, warnings })
    }

    /// An empty value counts as none.
    pub fn take(&mut self, name: &str) -> Option<String> {
        self.values.remove(name).filter(|value| !value.is_empty())
    }

    pub fn one_of<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        // An empty sslmode is most likely a template's missing value.
        let value = self.values.remove(name).filter(|value| !value.is_empty() || name == "sslmode");
        let Some(value) = value else { return Ok(None) };
        let found = choices
            .iter()
            .find(|(word, _)| word.eq_ignore_ascii_case(&value))
            .map(|(_, choice)| Some(*choice));
        let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
        found.ok_or_else(|| {
            format!("has a value for {name} that the broker cannot obey; it must be one of {}", words())
        })
    }

    /// Returns the warnings.
    pub fn finish(mut self) -> Result<Vec<String>, String> {
        for (name, value) in &self.values {
            let shown = shown(name, value);
            match resembles_protection(name) {
                Some(known) if known == name && value.is_empty() => {}
                Some(known) if known == name => {
                    return Err(format!("asks for {name}, a protection that the broker cannot give"));
                }
                Some(known) => {
                    return Err(format!("has {shown}, which is not known and may be meant as {known}"));
                }
                None => self.warnings.push(ignored(&shown)),
            }
        }
        Ok(self.warnings)
    }
}

/// A name is shown only if it looks like one, since it may be a piece of a password.
fn shown(name: &str, value: &str) -> String {
    let is_name = (1..=40).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_-.".contains(&byte));
    if is_name && !value.is_empty() {
        format!("the parameter {name}")
    } else {
        "a malformed parameter".into()
    }
}

fn ignored(shown: &str) -> String {
    format!("store.url has {shown}, which the broker ignores")
}

pub fn is_off(value: &str) -> bool {
    ["0", "false", "off", "no", "disable"].iter().any(|word| word.eq_ignore_ascii_case(value))
}

fn plain(name: &str) -> String {
    name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "")
}

/// Other spellings that libpq or earlier versions of the broker take.
fn canonical(name: String, value: String) -> Result<(String, String), String> {
    if let Some(setting) = name.strip_prefix("options[").and_then(|rest| rest.strip_suffix(']')) {
        return Ok((
            "options".into(),
            format!("-c {setting}={}", value.replace('\\', r"\\").replace(' ', r"\ ")),
        ));
    }
    let (name, value) = match (name.as_str(), value.as_str()) {
        ("ssl-mode", value) => ("sslmode", value),
        ("ssl-root-cert" | "ssl-ca", value) => ("sslrootcert", value),
        ("ssl-cert", value) => ("sslcert", value),
        ("ssl-key", value) => ("sslkey", value),
        ("ssl" | "requiressl", "true" | "1") => ("sslmode", "require"),
        ("ssl" | "requiressl", _) => return Err(format!("has an unknown value for {name}; use sslmode")),
        other => other,
    };
    Ok((name.into(), value.into()))
}

fn resembles_protection(name: &str) -> Option<&'static str> {
    let distance = |known: &&str| strsim::damerau_levenshtein(&plain(name), &plain(known));
    let nearest = PROTECTIVE.into_iter().min_by_key(distance)?;
    let is_about_tls = ["ssl", "tls"].iter().any(|word| name.to_ascii_lowercase().contains(word));
    let is_close = distance(&nearest) <= if nearest == "service" { 0 } else { 2 };
    (!HARMLESS.contains(&name) && (is_close || is_about_tls)).then_some(nearest)
}
