//! Whether the store would keep a grant: writable, primary, synchronous commits, verified TLS and free space.

use std::path::Path;

use bytesize::ByteSize;

use super::report::Report;
use crate::config::{Settings, StoreUrl};
use crate::store::durability::{Server, Transport};
use crate::store::inspect::Inspection;

pub const MAKE_WRITABLE: &str = "Point store.url at the primary, turn default_transaction_read_only off, free its disk, \
    and let this user create and change the broker_ tables. Do not restart a broker meanwhile.";
const SPACE_TO_WARN: u64 = 256 << 20;
const SPACE_TO_FAIL: u64 = 8 << 20;

pub async fn check(report: &mut Report, settings: &Settings, inspection: Option<&Inspection>) {
    // The check of files has said whether a SQLite file can be written.
    if let StoreUrl::Sqlite(path) = &settings.store.url {
        report.ok("commit", "each one is synced to disk");
        free_space(report, path);
    }
    let Some((inspection, server)) = inspection.and_then(|found| Some((found, found.server.as_ref()?)))
    else {
        return;
    };
    if server.is_standby {
        report.fail(
            "primary",
            "the server is a standby",
            "Point store.url at the primary, or list all the hosts in it.",
        );
    } else {
        report.ok("primary", "the server is a primary");
        match inspection.try_write().await {
            _ if server.is_read_only => {
                report.fail("writable", "default_transaction_read_only is on", MAKE_WRITABLE)
            }
            Ok(()) => report.ok("writable", "a write works, and was rolled back"),
            Err(error) => report.fail("writable", error, MAKE_WRITABLE),
        }
    }
    commits(report, server);
    transport(report, server);
    match server.local_folder.as_deref().filter(|folder| folder.exists()) {
        Some(folder) => free_space(report, folder),
        None => report.note(
            "space",
            format!(
                "the database takes {}. PostgreSQL does not tell what is free, so alert on its disk",
                ByteSize(server.database_bytes.unsigned_abs())
            ),
        ),
    }
}

fn commits(report: &mut Report, server: &Server) {
    if !server.fsync {
        report.warn("commit", "fsync is off, so a power cut can lose refresh tokens", "Turn fsync on.");
    }
    if server.standbys > 0 && !server.waits_for_standby {
        report.warn(
            "commit",
            "no standby is synchronous, so a failover can lose the newest refresh tokens",
            "Set synchronous_standby_names, or your provider's synchronous replication.",
        );
    } else if server.waits_for_standby && server.standbys == 0 && !server.is_standby {
        report.fail(
            "commit",
            "commits wait for a synchronous standby, and none is connected",
            "Bring a standby back, or change synchronous_standby_names.",
        );
    } else if server.fsync {
        let default = &server.default_commit;
        report.ok(
            "commit",
            format!("the broker's are synchronous; the server's default is synchronous_commit={default}"),
        );
    }
}

fn transport(report: &mut Report, server: &Server) {
    const CHECK: &str = "store_tls";
    let weakness = match server.transport {
        Transport::VerifiedName => return report.ok(CHECK, "the server's certificate and name are verified"),
        Transport::VerifiedCa => {
            return report.ok(CHECK, "the server's certificate is verified, but not its name");
        }
        Transport::UnixSocket => return report.ok(CHECK, "none is needed on a Unix socket"),
        Transport::Unverified => "the connection is encrypted, but the server is not verified",
        Transport::Plain => "the connection is not encrypted",
    };
    if server.is_local {
        report.note(CHECK, format!("{weakness}; it stays on this machine"));
    } else {
        report.warn(
            CHECK,
            weakness,
            "Put sslmode=verify-full in store.url, with sslrootcert for a private CA.",
        );
    }
}

fn free_space(report: &mut Report, path: &Path) {
    let Some(disk) = path.ancestors().find_map(|path| rustix::fs::statvfs(path).ok()) else {
        return report.note("space", "the file system does not tell");
    };
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    let (detail, remedy) =
        (format!("{} free for {}", ByteSize(free), path.display()), "Free or add disk space.");
    match free {
        ..SPACE_TO_FAIL => report.fail("space", detail, remedy),
        SPACE_TO_FAIL..SPACE_TO_WARN => report.warn("space", detail, remedy),
        _ => report.ok("space", detail),
    }
}
