//! The few requests that are made of a bucket, with S3's rules for trying again.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, thread};

use rusty_s3::actions::ListObjectsV2;
use rusty_s3::{Credentials, S3Action};
use ureq::http::{Method, Request};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, SendBody};

use crate::Address;

/// A request is sent so many times, after a random pause whose limit starts here and doubles.
const ATTEMPTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// A connection that is silent for this long has failed.
const SILENCE: Duration = Duration::from_secs(10);

/// A signature holds for this long.
const VALIDITY: Duration = Duration::from_secs(900);

/// No answer is read beyond this.
const ANSWER_BYTES: u64 = 64 << 20;

/// Why a request has failed. It never quotes the request, whose address has a signature in it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Failure {
    /// There was no answer.
    Unreachable(String),
    /// The status, and S3's code for the error.
    Refused(u16, String),
}

impl Failure {
    fn may_pass(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::Refused(408 | 429 | 500 | 502 | 503 | 504, _) => true,
            Self::Refused(_, code) => {
                ["RequestTimeout", "ConditionalRequestConflict", "OperationAborted"].contains(&&**code)
            }
        }
    }

    fn is_absence(&self) -> bool {
        matches!(self, Self::Refused(404, code) if code == "NoSuchKey")
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(cause) => write!(f, "the bucket cannot be reached: {cause}"),
            Self::Refused(status, code) => write!(f, "the bucket answers {status} {code}"),
        }
    }
}

impl From<Failure> for String {
    fn from(failure: Failure) -> Self {
        failure.to_string()
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        Self::Unreachable(match error {
            ureq::Error::BadUri(_) => "its address is not valid".into(),
            error => error.to_string(),
        })
    }
}

/// An object, or a part of one.
pub struct Object {
    pub bytes: Vec<u8>,
    /// Changes whenever the object does.
    pub etag: String,
}

/// What a request sends: so many bytes, from a reader that is made anew for each attempt.
type Upload<'a> = (u64, &'a dyn Fn() -> Box<dyn Read + 'a>);

/// The objects under one prefix.
pub struct Bucket {
    pub address: Address,
    bucket: rusty_s3::Bucket,
    credentials: Option<Credentials>,
    agent: Agent,
}

impl Bucket {
    pub fn new(address: Address) -> Result<Self, String> {
        #[expect(deprecated, reason = "the other provider has post-quantum key exchange, and takes minutes to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls =
            TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).unversioned_rustls_crypto_provider(provider);
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_resolve(Some(SILENCE))
            .timeout_connect(Some(SILENCE))
            .timeout_per_read(Some(SILENCE))
            .timeout_per_write(Some(SILENCE));
        let bucket = address.resolve(|name| env::var(name).ok())?;
        Ok(Self { address, bucket, credentials: Credentials::from_env(), agent: config.build().into() })
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.address.prefix)
    }

    fn send<'a>(
        &self,
        method: Method,
        mut action: impl S3Action<'a>,
        header: Option<(&'static str, String)>,
        upload: Option<Upload<'_>>,
    ) -> Result<Object, Failure> {
        header.iter().for_each(|(name, value)| action.headers_mut().insert(*name, value.clone()));
        let attempt = || {
            let request = Request::builder().method(method.clone()).uri(action.sign(VALIDITY).as_str());
            let request = header.iter().fold(request, |request, (name, value)| request.header(*name, value));
            let mut response = match upload {
                Some((len, open)) => {
                    let mut bytes = open();
                    let request = request.header("content-length", len).body(SendBody::from_reader(&mut *bytes));
                    self.agent.run(request.map_err(ureq::Error::from)?)?
                }
                None => self.agent.run(request.body(()).map_err(ureq::Error::from)?)?,
            };
            let etag =
                response.headers().get("etag").and_then(|etag| etag.to_str().ok()).unwrap_or_default().to_owned();
            let bytes = response.body_mut().with_config().limit(ANSWER_BYTES).read_to_vec()?;
            match response.status() {
                status if status.is_success() => Ok(Object { bytes, etag }),
                status => Err(Failure::Refused(status.as_u16(), error_code(&bytes))),
            }
        };
        for number in 1.. {
            match attempt() {
                Err(failure) if number < ATTEMPTS && failure.may_pass() => {
                    thread::sleep((FIRST_PAUSE * (1 << (number - 1))).mul_f64(fastrand::f64()))
                }
                outcome => return outcome,
            }
        }
        unreachable!("the attempts are counted")
    }

    /// `None` if there is no such object.
    pub fn get(&self, name: &str) -> Result<Option<Object>, Failure> {
        match self.send(Method::GET, self.bucket.get_object(self.credentials.as_ref(), &self.key(name)), None, None) {
            Err(failure) if failure.is_absence() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Exactly the bytes of `range`, which must not be empty.
    pub fn get_range(&self, name: &str, range: Range<u64>) -> Result<Vec<u8>, Failure> {
        let (key, header) = (self.key(name), ("range", format!("bytes={}-{}", range.start, range.end - 1)));
        let bytes =
            self.send(Method::GET, self.bucket.get_object(self.credentials.as_ref(), &key), Some(header), None)?.bytes;
        match bytes.len() as u64 == range.end - range.start {
            true => Ok(bytes),
            false => Err(Failure::Refused(
                206,
                format!("with {} bytes of {name}, which are not those asked for", bytes.len()),
            )),
        }
    }

    pub fn put(&self, name: &str, upload: Upload<'_>) -> Result<(), Failure> {
        self.send(Method::PUT, self.bucket.put_object(self.credentials.as_ref(), &self.key(name)), None, Some(upload))
            .map(drop)
    }

    /// Writes an object if it still has `etag`, or with `None` if there is none. Returns its new one, or `None` if it has not.
    pub fn replace(&self, name: &str, etag: Option<&str>, bytes: &[u8]) -> Result<Option<String>, Failure> {
        let (key, header) =
            (self.key(name), etag.map_or(("if-none-match", "*".into()), |etag| ("if-match", etag.into())));
        let action = self.bucket.put_object(self.credentials.as_ref(), &key);
        match self.send(Method::PUT, action, Some(header), Some((bytes.len() as u64, &|| Box::new(bytes)))) {
            Err(Failure::Refused(412, _)) => Ok(None),
            Err(failure) if failure.is_absence() => Ok(None),
            outcome => outcome.map(|object| Some(object.etag)),
        }
    }

    pub fn delete(&self, name: &str) -> Result<(), Failure> {
        match self.send(
            Method::DELETE,
            self.bucket.delete_object(self.credentials.as_ref(), &self.key(name)),
            None,
            None,
        ) {
            Err(failure) if !failure.is_absence() => Err(failure),
            _ => Ok(()),
        }
    }

    /// The names that begin with `start`.
    pub fn list(&self, start: &str) -> Result<Vec<String>, Failure> {
        let (mut names, mut token) = (Vec::new(), None);
        loop {
            let mut action = self.bucket.list_objects_v2(self.credentials.as_ref());
            action.with_prefix(self.key(start));
            token.into_iter().for_each(|token: String| action.with_continuation_token(token));
            let page = self.send(Method::GET, action, None, None)?.bytes;
            let page = ListObjectsV2::parse_response(&String::from_utf8_lossy(&page))
                .map_err(|_| Failure::Refused(200, "with a list that makes no sense".into()))?;
            names.extend(
                page.contents
                    .iter()
                    .filter_map(|object| object.key.strip_prefix(&self.address.prefix))
                    .map(String::from),
            );
            token = page.next_continuation_token;
            if token.is_none() {
                return Ok(names);
            }
        }
    }
}

/// Only letters are kept of it, since it goes into logs and replies.
fn error_code(document: &[u8]) -> String {
    let text = String::from_utf8_lossy(document);
    text.split_once("<Code>")
        .map_or("", |(_, rest)| rest)
        .chars()
        .take_while(char::is_ascii_alphanumeric)
        .take(64)
        .collect()
}
