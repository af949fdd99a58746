//! One employer's jobs, campaigns, reports and employer data. Each list keeps its latest entries.

use std::collections::VecDeque;
use std::ops::Range;

use super::campaign::Campaign;
use super::job::{Details, Job, Location, Source};
use crate::sandbox::calendar::Day;
use crate::sandbox::directory::Employer;
use crate::sandbox::random;

const MAX_ENTRIES: usize = 1000;
/// What an entry is taken to need besides a job's details.
const ENTRY_BYTES: usize = 1024;
/// The first moment of 2024.
const SAMPLES_CREATED_MS: i64 = 1_704_067_200_000;

pub struct Report {
    pub id: String,
    pub days: Range<Day>,
    /// How many more times it answers 202.
    pub polls_left: u32,
}

/// Every list has its oldest entry first.
#[derive(Default)]
pub struct Account {
    pub jobs: VecDeque<Job>,
    pub campaigns: VecDeque<Campaign>,
    pub reports: VecDeque<Report>,
    /// The key and name of each employer that `patchEmployer` has made.
    pub employer_names: VecDeque<(String, String)>,
    last_job_number: u64,
}

impl Account {
    /// Two jobs and a campaign, with ids that are the same in every run.
    pub(super) fn sample(employer: Option<&Employer>) -> Self {
        let mut account = Self::default();
        let Some(Employer { id, name }) = employer else { return account };
        for (title, number) in ["Night Shift Supervisor", "Apprentice Bookkeeper"].into_iter().zip(1..) {
            let details = Details {
                title: Some(format!("{title} at {name}")),
                description: Some("This is a sample job. The sandbox made it up.".into()),
                company: Some(name.clone()),
                url: Some(format!("https://jobs.example.com/{number}")),
                location: Some(Location::new("US", "Springfield, IL 62701", None)),
                ..Details::default()
            };
            let source = Source::new("", name, &format!("sample-{number}"));
            let key = format!("{id}-{number}");
            let id = random::uuid(&random::stable_hex(&key, 32));
            account.add_job(Job { id, key, ..Job::new(source, details, SAMPLES_CREATED_MS) });
        }
        let campaign = Campaign::new(format!("Spring hiring at {name}"), Day::of(SAMPLES_CREATED_MS));
        account.add_campaign(Campaign { id: random::stable_hex(id, 16), ..campaign });
        account
    }

    pub fn open_jobs(&self) -> impl Iterator<Item = &Job> {
        self.jobs.iter().filter(|job| !job.expired)
    }

    /// Where the job with this `sourcedPostingId` or `employerJobId` is in `jobs`.
    pub fn job_index(&self, id: &str) -> Option<usize> {
        let id = Job::id_in(id);
        self.jobs.iter().position(|job| job.id == id)
    }

    pub fn add_job(&mut self, job: Job) -> &Job {
        self.last_job_number += 1;
        push(&mut self.jobs, Job { number: self.last_job_number, ..job });
        &self.jobs[self.jobs.len() - 1]
    }

    pub fn add_campaign(&mut self, campaign: Campaign) {
        push(&mut self.campaigns, campaign);
    }

    pub fn add_report(&mut self, report: Report) {
        push(&mut self.reports, report);
    }

    pub fn add_employer_name(&mut self, key: String, name: String) {
        push(&mut self.employer_names, (key, name));
    }

    pub(super) fn bytes(&self) -> usize {
        let entries = self.jobs.len() + self.campaigns.len() + self.reports.len() + self.employer_names.len();
        let details: usize = self.jobs.iter().map(|job| job.posted.bytes() + job.updates.bytes()).sum();
        entries * ENTRY_BYTES + details
    }
}

fn push<T>(list: &mut VecDeque<T>, entry: T) {
    if list.len() == MAX_ENTRIES {
        list.pop_front();
    }
    list.push_back(entry);
}
