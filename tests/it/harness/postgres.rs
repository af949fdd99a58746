//! A throwaway PostgreSQL, and PgBouncer in front of it, each on a loopback address of its own.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tokio_postgres::{Client, NoTls};

use super::{Setup, until};

/// Below the range of ephemeral ports, so that nothing takes it during a restart.
pub const PORT: u16 = 15432;
pub const PASSWORD: &str = "database-password-1";
pub const STORE_KEY: &str = "dGVzdC1rZXktdGVzdC1rZXktdGVzdC1rZXktdGVzdCE=";

pub struct Postgres {
    pub host: String,
    dir: tempfile::TempDir,
    options: Vec<String>,
    server: Option<Child>,
    bouncer: Option<Child>,
}

/// Debian keeps the server's programs off the PATH.
pub fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

/// Neither server runs as root.
fn owner() -> Option<(u32, u32)> {
    let id = |flag| {
        String::from_utf8(Command::new("id").args([flag, "postgres"]).output().unwrap().stdout).unwrap()
    };
    geteuid().is_root().then(|| (id("-u").trim().parse().unwrap(), id("-g").trim().parse().unwrap()))
}

impl Postgres {
    pub async fn start() -> Self {
        let mut postgres = Self::create();
        postgres.resume().await;
        postgres
    }

    fn empty() -> Self {
        let host = format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let postgres = Self {
            host,
            dir: tempfile::tempdir().unwrap(),
            options: Vec::new(),
            server: None,
            bouncer: None,
        };
        postgres.hand_over(postgres.dir.path());
        postgres
    }

    /// Makes the data folder, and does not start the server.
    pub fn create() -> Self {
        let postgres = Self::empty();
        let mut initdb = postgres.command(program("initdb"));
        initdb.args([
            "--no-sync",
            "-E",
            "UTF8",
            "--locale=C",
            "-U",
            "broker",
            "-A",
            "md5",
            "-D",
            "data",
            "--pwfile",
        ]);
        let output = initdb.arg(postgres.write("password", PASSWORD)).output().expect("initdb is installed");
        assert!(output.status.success(), "{output:?}");
        postgres.write(
            "data/pg_hba.conf",
            "local all all md5\nhost all all 127.0.0.0/8 md5\nhost replication all 127.0.0.0/8 md5\n",
        );
        postgres
    }

    /// Demands TLS, with a certificate for this server's address. Returns the file that verifies it.
    pub fn require_tls(&mut self) -> PathBuf {
        let made = rcgen::generate_simple_self_signed([self.host.clone()]).unwrap();
        let (cert, key) = (
            self.write("server.crt", &made.cert.pem()),
            self.write("server.key", &made.signing_key.serialize_pem()),
        );
        self.write("data/pg_hba.conf", "local all all md5\nhostssl all all 127.0.0.0/8 md5\n");
        self.options.extend([
            "ssl=on".into(),
            format!("ssl_cert_file={}", cert.display()),
            format!("ssl_key_file={}", key.display()),
        ]);
        cert
    }

    pub fn write(&self, name: &str, content: &str) -> PathBuf {
        use std::os::unix::fs::PermissionsExt;
        let path = self.dir.path().join(name);
        std::fs::write(&path, content).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        self.hand_over(&path);
        path
    }

    fn hand_over(&self, path: &Path) {
        if let Some((user, group)) = owner() {
            std::os::unix::fs::chown(path, Some(user), Some(group)).unwrap();
        }
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        if let Some((user, group)) = owner() {
            command.uid(user).gid(group);
        }
        command.current_dir(self.dir.path()).stdin(Stdio::null());
        command
    }

    /// Starts the server, and waits until it answers.
    pub async fn resume(&mut self) {
        let mut command = self.command(program("postgres"));
        command.args([
            "-D",
            "data",
            "-k",
            self.dir.path().to_str().unwrap(),
            "-h",
            &self.host,
            "-p",
            &PORT.to_string(),
        ]);
        // Without fsync a commit still survives the server's crash, which is all that tests cause.
        let options = ["fsync=off", "shared_buffers=16MB", "max_connections=200"]
            .into_iter()
            .chain(self.options.iter().map(String::as_str));
        command.args(options.flat_map(|option| ["-c", option]));
        self.server = Some(command.stderr(Stdio::null()).spawn().unwrap());
        until("PostgreSQL answers", async || self.try_connect(PASSWORD).await.is_some()).await;
    }

    /// Ends the server at once, as a crash does.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), Signal::QUIT).unwrap();
            server.wait().unwrap();
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://broker:{PASSWORD}@{}:{PORT}/postgres", self.host)
    }

    /// Makes this server the store of `setup`.
    pub fn store_for(&self, setup: Setup) -> Setup {
        setup.set("store.url", self.url()).set("store.key", STORE_KEY)
    }

    /// Starts PgBouncer in transaction mode, with few server connections, and returns the URL through it.
    pub async fn start_bouncer(&mut self) -> String {
        let (host, port) = (&self.host, PORT + 1);
        self.write("users", &format!("\"broker\" \"{PASSWORD}\"\n"));
        let settings = format!(
            "[databases]\npostgres = host={host} port={PORT}\n[pgbouncer]\nlisten_addr = {host}\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = md5\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 3\n\
             server_round_robin = 1\n"
        );
        let (url, file) = (
            self.url().replace(&PORT.to_string(), &port.to_string()),
            self.write("pgbouncer.ini", &settings),
        );
        self.bouncer = Some(
            self.command("pgbouncer")
                .arg(file)
                .stderr(Stdio::null())
                .spawn()
                .expect("pgbouncer is installed"),
        );
        until("PgBouncer listens", async || std::net::TcpStream::connect((self.host.as_str(), port)).is_ok())
            .await;
        url
    }

    pub fn connector(&self) -> Connector {
        Connector(self.path(&format!(".s.PGSQL.{PORT}")))
    }

    pub async fn try_connect(&self, password: &str) -> Option<Client> {
        self.connector().try_connect(password).await
    }

    pub async fn connect(&self) -> Client {
        self.try_connect(PASSWORD).await.expect("PostgreSQL answers")
    }

    pub async fn execute(&self, sql: &str) {
        self.connect().await.batch_execute(sql).await.unwrap();
    }

    /// The one bigint that `sql` selects.
    pub async fn number(&self, sql: &str) -> i64 {
        self.connect().await.query_one(sql, &[]).await.unwrap().get(0)
    }

    /// Changes a setting of the running server, and waits until it is in force.
    pub async fn alter(&self, name: &str, value: &str) {
        self.execute(&format!("ALTER SYSTEM SET {name} = '{value}'")).await;
        self.reload().await;
    }

    pub async fn reload(&self) {
        let loaded = "SELECT (extract(epoch FROM pg_conf_load_time()) * 1e6)::bigint";
        let before = self.number(loaded).await;
        self.execute("SELECT pg_reload_conf()").await;
        until("the settings are loaded", async || self.number(loaded).await > before).await;
    }

    /// Starts a synchronous standby of this server.
    pub async fn start_standby(&self) -> Self {
        let mut standby = Self::empty();
        let mut copy = standby.command(program("pg_basebackup"));
        let output =
            copy.args(["-D", "data", "-R", "--no-sync", "-c", "fast", "-d", &self.url()]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        standby.resume().await;
        self.alter("synchronous_standby_names", "*").await;
        let synchronous = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'";
        until("the standby is synchronous", async || self.number(synchronous).await == 1).await;
        standby
    }

    pub async fn promote(&self) {
        assert_eq!(self.number("SELECT pg_promote()::int::bigint").await, 1);
    }

    /// A clean stop, after which a standby has everything.
    pub async fn stop(&mut self) {
        let mut server = self.server.take().unwrap();
        kill_process(Pid::from_child(&server), Signal::INT).unwrap();
        until("PostgreSQL stops", async || server.try_wait().unwrap().is_some()).await;
    }

    pub fn address(&self) -> String {
        format!("{}:{PORT}", self.host)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

/// The server's Unix socket, which works whatever a test demands of TCP.
pub struct Connector(PathBuf);

impl Connector {
    pub async fn try_connect(&self, password: &str) -> Option<Client> {
        let socket = tokio::net::UnixStream::connect(&self.0).await.ok()?;
        let mut config = tokio_postgres::Config::new();
        config
            .user("broker")
            .password(password)
            .dbname("postgres")
            .options("-c default_transaction_read_only=off");
        let (client, driver) = config.connect_raw(socket, NoTls).await.ok()?;
        tokio::spawn(driver);
        Some(client)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if let Some(mut bouncer) = self.bouncer.take() {
            let _ = bouncer.kill().and_then(|()| bouncer.wait());
        }
        self.crash();
    }
}

/// Where the whole suite runs on PostgreSQL, makes a database on that server and returns its URL.
pub fn database_for_suite() -> Option<String> {
    let (server, name) = (std::env::var("TEST_POSTGRES_URL").ok()?, format!("test_{}", fastrand::u64(..)));
    let output =
        Command::new(program("createdb")).args(["--maintenance-db", &server, &name]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    Some(format!("{}/{name}", server.rsplit_once('/').unwrap().0))
}
