//! The scopes that the sandbox's APIs ask for.

pub(super) const EMPLOYER_ACCESS: &str = "employer_access";
pub(super) const HOSTED_JOB: &str = "employer.hosted_job";
pub(super) const ACCOUNT_READ: &str = "employer.advertising.account.read";
pub(super) const SUBACCOUNT_READ: &str = "employer.advertising.subaccount.read";
pub(super) const CAMPAIGN: &str = "employer.advertising.campaign";
pub(super) const CAMPAIGN_READ: &str = "employer.advertising.campaign.read";
pub(super) const REPORT_READ: &str = "employer.advertising.campaign_report.read";

/// What a minted grant holds unless its scopes are given.
pub(super) const ALL: [&str; 11] = [
    "email",
    "offline_access",
    EMPLOYER_ACCESS,
    HOSTED_JOB,
    "employer.advertising.account",
    ACCOUNT_READ,
    "employer.advertising.subaccount",
    SUBACCOUNT_READ,
    CAMPAIGN,
    CAMPAIGN_READ,
    REPORT_READ,
];

/// A write scope includes its `.read`.
pub(super) fn covers(granted: &[String], needed: &str) -> bool {
    let write = needed.strip_suffix(".read").filter(|write| ALL.contains(write));
    granted.iter().any(|scope| scope == needed || Some(scope.as_str()) == write)
}
