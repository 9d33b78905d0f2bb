//! Where a bucket is.

use std::fmt;
use std::str::FromStr;

use rusty_s3::UrlStyle;
use url::Url;

/// `s3://BUCKET/PREFIX`, or `http://HOST/BUCKET/PREFIX` or the same with `https`. The prefix may be left out.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    text: String,
    endpoint: Option<Url>,
    bucket: String,
    /// Empty, or ending in a slash.
    pub(crate) prefix: String,
}

impl FromStr for Address {
    type Err = String;

    /// No error repeats the text, which may hold a secret.
    fn from_str(text: &str) -> Result<Self, String> {
        const FORMS: &str = "argument must be s3://BUCKET/PREFIX or https://HOST/BUCKET/PREFIX";
        let mut url = Url::parse(text).map_err(|_| FORMS)?;
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err(
                "a bucket's address has no user, password or query: use AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                    .into(),
            );
        }
        let mut parts: Vec<String> = url.path().split('/').filter(|part| !part.is_empty()).map(String::from).collect();
        let (bucket, endpoint) = match url.scheme() {
            "s3" if url.port().is_none() => (url.host_str().ok_or(FORMS)?.to_owned(), None),
            "http" | "https" if !parts.is_empty() => {
                url.set_path("");
                (parts.remove(0), Some(url))
            }
            _ => return Err(FORMS.into()),
        };
        let is_plain = |part: &String| part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        if !parts.iter().chain([&bucket]).all(is_plain) {
            return Err("a bucket's name and prefix may have only letters, digits and - _ . /".into());
        }
        Ok(Self { text: text.into(), endpoint, bucket, prefix: parts.iter().map(|part| format!("{part}/")).collect() })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Address {
    /// `variable` reads the environment, in which AWS's tools look for the region and the endpoint too.
    pub(crate) fn resolve(&self, variable: impl Fn(&str) -> Option<String>) -> Result<rusty_s3::Bucket, String> {
        let first =
            |names: [&str; 2]| names.into_iter().find_map(|name| variable(name).filter(|value| !value.is_empty()));
        let region = first(["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or("us-east-1".into());
        let given =
            self.endpoint.as_ref().map(Url::to_string).or_else(|| first(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]));
        // A certificate for all buckets does not cover one with a dot in its name.
        let style = if given.is_some() || self.bucket.contains('.') { UrlStyle::Path } else { UrlStyle::VirtualHost };
        let endpoint = given.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let endpoint =
            Url::parse(&endpoint).map_err(|error| format!("the region or the endpoint makes no address: {error}"))?;
        rusty_s3::Bucket::new(endpoint, style, self.bucket.clone(), region).map_err(|error| error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url_of(text: &str, variables: &[(&str, &str)]) -> String {
        let address: Address = text.parse().unwrap();
        let variable = |name: &str| variables.iter().find(|(own, _)| *own == name).map(|(_, value)| value.to_string());
        address.resolve(variable).unwrap().object_url(&format!("{}manifest", address.prefix)).to_string()
    }

    #[test]
    fn each_form_leads_to_its_endpoint() {
        assert_eq!(url_of("s3://data", &[]), "https://data.s3.us-east-1.amazonaws.com/manifest");
        let paris = [("AWS_REGION", "eu-west-3")];
        assert_eq!(url_of("s3://data/a/b/", &paris), "https://data.s3.eu-west-3.amazonaws.com/a/b/manifest");
        assert_eq!(url_of("s3://my.data/a", &paris), "https://s3.eu-west-3.amazonaws.com/my.data/a/manifest");
        let own = [("AWS_ENDPOINT_URL", "http://store.example:9000")];
        assert_eq!(url_of("s3://data/a", &own), "http://store.example:9000/data/a/manifest");
        assert_eq!(url_of("https://other.example/data//a", &own), "https://other.example/data/a/manifest");
    }

    #[test]
    fn anything_else_is_refused_and_not_repeated() {
        for text in [
            "secret",
            "ftp://secret/b",
            "http://secret",
            "s3://secret:1",
            "s3://a:secret@b",
            "s3://b?secret",
            "s3://b/a secret",
        ] {
            assert!(!text.parse::<Address>().unwrap_err().contains("secret"), "{text}");
        }
    }
}
