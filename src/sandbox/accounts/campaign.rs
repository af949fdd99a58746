//! A Sponsored Jobs campaign. It sponsors all of its employer's jobs.

use serde::{Deserialize, Serialize};

use crate::sandbox::calendar::Day;
use crate::sandbox::random;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Status {
    Active,
    Paused,
    Deleted,
}

#[derive(Clone, Copy)]
pub enum Budget {
    Monthly(f64),
    OneTime(f64),
}

pub struct Campaign {
    pub id: String,
    pub name: String,
    pub status: Status,
    pub budget: Budget,
    pub tracking_token: String,
    pub created: Day,
}

impl Campaign {
    pub fn new(name: String, created: Day) -> Self {
        Self {
            id: random::hex(16),
            name,
            status: Status::Active,
            budget: Budget::Monthly(1000.0),
            tracking_token: "source=indeed".into(),
            created,
        }
    }
}
