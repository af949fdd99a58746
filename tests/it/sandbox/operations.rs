//! Operations in the shapes that Indeed's guides and public clients use.

use serde_json::{Value, json};

pub const CREATE: &str = "mutation CreateJobs($input: CreateSourcedJobPostingsInput) {
    jobsIngest { createSourcedJobPostings(input: $input) { results { jobPosting { sourcedPostingId employerJobId } } } }
}";

pub const EXPIRE: &str = "mutation ExpireJobs($input: ExpireSourcedJobsBySourcedPostingIdInput!) {
    jobsIngest { expireSourcedJobsBySourcedPostingId(input: $input) { results { trackingKey } } }
}";

pub const FIND: &str =
    "query FindJobs($input: FindEmployerJobsPartnerInput, $first: Int, $before: String, $after: String) {
    findEmployerJobsPartner(input: $input, first: $first, before: $before, after: $after) {
        employerJobs { id jobData { title } }
        estimatedTotalResultsCount
        pageInfo { startCursor endCursor hasNextPage hasPreviousPage }
    }
}";

pub const NODE: &str = "query Job($id: ID!) { node(id: $id) { __typename id ... on EmployerJob {
    jobData {
        title description company dateCreated datePostedOnIndeed externalJobPageUrl
        salary { currency period minimumMinor maximumMinor minimumMajor maximumMajor basePaySpecified }
        jobLocation { countryCode city postalCode fullAddress }
        externalPostingMetadata { jobPostingId jobRequisitionId campaignCategories trackingUrls rawInputLocation isIntegratedJob }
    }
    roleData { title company description { text } metaData { dateCreated isExternalIntegratedJob } }
    managementUrls { viewJob }
    seatsConnection { pageInfo { hasNextPage } seats { jobPost { id status {
        globalStatus { lifecycleStatus isIndeedApplyActive }
        surfaceStatuses { isRejected isSponsorshipRequired isMissingRequiredSponsorship }
    } } } }
} } }";

pub const UPDATE: &str = "mutation UpdateJobs($input: UpdateSourcedJobPostingsInput!) {
    jobsIngest { updateSourcedJobPostings(input: $input) { results { jobPosting { sourcedPostingId employerJobId } } } }
}";

pub const CLEAR: &str = "mutation ClearUpdates($input: ClearSourcedJobPostingUpdatesInput!) {
    jobsIngest { clearSourcedJobPostingUpdates(input: $input) { results { jobPosting { sourcedPostingId } } } }
}";

pub const SEND: &str = "mutation Send($input: SendPartnerDispositionInput!) { partnerDisposition { send(input: $input) {
    numberGoodDispositions
    failedDispositions {
        identifiedBy { indeedApplyID ittk alternateIdentifier { jobIdentifier { employerJobId indeedJobKey } } }
        rationale
    }
} } }";

pub const PATCH_EMPLOYER: &str = "mutation PatchEmployer($input: PatchEmployerInput!) {
    patchEmployer(input: $input) { responseCode attributeUpdated errors { message detail suggestion } }
}";

pub fn posting(id: &str, title: &str) -> Value {
    json!({
        "body": {
            "title": title,
            "description": "<p>Cook for forty.</p>",
            "descriptionFormatting": "RICH_FORMATTING",
            "location": { "country": "US", "cityRegionPostal": "Austin, TX 78701" },
            "benefits": ["Meals"],
            "salary": { "currency": "USD", "minimumMinor": 2050, "maximumMinor": "2500", "period": "HOUR" },
        },
        "metadata": {
            "jobSource": { "companyName": "Canteen", "sourceName": "Canteen Group", "sourceType": "Employer" },
            "jobPostingId": id,
            "jobRequisitionId": format!("req-{id}"),
            "datePublished": "2026-01-02T12:00Z",
            "url": "https://careers.example/cook",
            "contacts": [{ "contactType": ["contact"], "contactInfo": { "contactEmail": "jobs@example.com" } }],
        },
        "applyMethod": { "indeedApply": { "postUrl": "https://ats.example/apply", "apiToken": "t", "phoneRequired": "YES" } },
    })
}

/// The variables that name one job in the list `name`.
pub fn naming(name: &str, job: &Value) -> Value {
    json!({ "input": { name: [{ "sourcedPostingId": job["sourcedPostingId"] }] } })
}
