//! Makes up a campaign's traffic. The same job and day always give the same numbers, so reports agree.

use std::ops::Range;

use crate::sandbox::accounts::{Campaign, Job, Status};
use crate::sandbox::calendar::Day;

pub(super) const CURRENCY: &str = "USD";

/// Every figure follows from the clicks.
#[derive(Clone, Copy)]
pub(super) struct Traffic {
    pub(super) clicks: u64,
    pub(super) impressions: u64,
    pub(super) apply_starts: u64,
    pub(super) conversions: u64,
    pub(super) cost: f64,
    pub(super) organic_clicks: u64,
    pub(super) organic_impressions: u64,
    pub(super) organic_apply_starts: u64,
}

impl Traffic {
    pub(super) fn of<'a>(
        jobs: impl IntoIterator<Item = &'a Job>,
        days: impl Iterator<Item = Day> + Clone,
    ) -> Self {
        let daily = |job: &'a Job| days.clone().map(|day| 1 + (job.number * 3 + day.0.unsigned_abs()) % 5);
        let units: u64 = jobs.into_iter().flat_map(daily).sum();
        Self {
            clicks: units * 8,
            impressions: units * 170,
            apply_starts: units * 2,
            conversions: units,
            cost: units as f64 * 3.25,
            organic_clicks: units * 3,
            organic_impressions: units * 90,
            organic_apply_starts: units,
        }
    }
}

/// Those of `days` on which the campaign spent. Only an active one has any.
pub(super) fn spending_days(
    campaign: &Campaign,
    days: Range<Day>,
    today: Day,
) -> impl DoubleEndedIterator<Item = Day> + Clone + use<> {
    let start = days.start.max(campaign.created);
    let end = if campaign.status == Status::Active { days.end.min(today.plus(1)) } else { start };
    (start.0..end.0).map(Day)
}
