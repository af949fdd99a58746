//! A job: what Job Sync posted, and what Job Update has laid over that.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::sandbox::random;

const IRI_PREFIX: &str = "iri://apis.indeed.com/EmployerJob/";

pub struct Job {
    /// The `sourcedPostingId`.
    pub id: String,
    /// The job key in Sponsored Jobs, and the id in the sample fields.
    pub key: String,
    /// Rises within an account. Cursors are made of it.
    pub number: u64,
    pub source: Source,
    pub created_ms: i64,
    pub expired: bool,
    pub posted: Details,
    pub updates: Details,
}

/// What makes two postings the same job.
#[derive(PartialEq)]
pub struct Source {
    pub posting_id: String,
    /// The `legacySourceId`.
    pub id: String,
    pub name: String,
    pub client: String,
}

#[derive(Clone, Default)]
pub struct Details {
    pub title: Option<String>,
    pub description: Option<String>,
    pub company: Option<String>,
    pub requisition_id: Option<String>,
    pub url: Option<String>,
    pub tracking_url: Option<String>,
    pub categories: Option<Vec<String>>,
    pub location: Option<Location>,
    pub salary: Option<Salary>,
    pub indeed_apply: bool,
}

#[derive(Clone, Default)]
pub struct Location {
    pub country: String,
    pub city_region_postal: String,
    pub street: Option<String>,
}

#[derive(Clone)]
pub struct Salary {
    pub currency: Option<String>,
    pub period: Option<String>,
    pub minimum_minor: Option<i64>,
    pub maximum_minor: Option<i64>,
}

impl Job {
    pub fn new(source: Source, posted: Details, created_ms: i64) -> Self {
        let (id, key) = (random::uuid(&random::hex(32)), random::hex(16));
        Self { id, key, number: 0, source, created_ms, expired: false, posted, updates: Details::default() }
    }

    /// The `employerJobId`: an IRI in base64.
    pub fn iri(&self) -> String {
        BASE64_STANDARD.encode(format!("{IRI_PREFIX}{}", self.id))
    }

    /// The `sourcedPostingId` that `text` stands for, which may be an IRI.
    pub(super) fn id_in(text: &str) -> String {
        let decoded = BASE64_STANDARD.decode(text).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        decoded.as_deref().unwrap_or(text).strip_prefix(IRI_PREFIX).unwrap_or(text).to_owned()
    }

    /// A detail as job seekers see it.
    pub fn current<T>(&self, detail: impl Fn(&Details) -> &Option<T>) -> Option<&T> {
        detail(&self.updates).as_ref().or(detail(&self.posted).as_ref())
    }

    pub fn title(&self) -> &str {
        self.current(|details| &details.title).map_or("", String::as_str)
    }
}

impl Source {
    pub fn new(client: &str, name: &str, posting_id: &str) -> Self {
        let id = random::stable_hex(name, 16);
        Self { posting_id: posting_id.into(), id, name: name.into(), client: client.into() }
    }
}

impl Location {
    pub fn new(country: &str, city_region_postal: &str, street: Option<String>) -> Self {
        Self { country: country.into(), city_region_postal: city_region_postal.into(), street }
    }
}

impl Details {
    pub fn bytes(&self) -> usize {
        let texts = [
            &self.title,
            &self.description,
            &self.company,
            &self.requisition_id,
            &self.url,
            &self.tracking_url,
        ];
        let location =
            self.location.iter().flat_map(|at| at.street.iter().chain([&at.country, &at.city_region_postal]));
        let salary = self.salary.iter().flat_map(|salary| salary.currency.iter().chain(&salary.period));
        let all =
            texts.into_iter().flatten().chain(self.categories.iter().flatten()).chain(location).chain(salary);
        all.map(|text| size_of::<String>() + text.len()).sum()
    }
}
