//! Reads what matters from one of the broker's pages.

use http::StatusCode;

use crate::sandbox::record::clip;

pub(super) struct Page {
    pub(super) status: StatusCode,
    pub(super) html: String,
}

impl Page {
    /// Only the picker has one.
    pub(super) fn picker_token(&self) -> Option<String> {
        self.between(r#"name="token" value=""#, "\"").map(unescape)
    }

    pub(super) fn heading(&self) -> Option<String> {
        self.between("<h1>", "</h1>").map(text)
    }

    /// On the last page, the button leads back to the app.
    pub(super) fn return_to(&self) -> Option<String> {
        self.between(r#"<a class="button" href=""#, "\"").map(unescape)
    }

    /// Why the flow stopped here, in the page's own words.
    pub(super) fn describe(&self) -> String {
        let Some(heading) = self.heading() else {
            return format!("the answer is {} and not one of the broker's consent pages", self.status);
        };
        let detail = (self.between(r#"role="alert">"#, "</p>"))
            .or(self.between(r#"<p class="said">"#, "</p>"))
            .or(self.between("<p>", "</p>"));
        format!(
            "the broker answered {}: {heading}. {}",
            self.status.as_u16(),
            detail.map(text).unwrap_or_default()
        )
    }

    fn between(&self, start: &str, end: &str) -> Option<&str> {
        Some(self.html.split_once(start)?.1.split_once(end)?.0)
    }
}

fn text(html: &str) -> String {
    let untagged: String =
        html.split('<').map(|part| part.split_once('>').map_or(part, |(_, after)| after)).collect();
    clip(&unescape(&untagged.split_whitespace().collect::<Vec<_>>().join(" ")))
}

/// The ampersand comes last, so that nothing is unescaped twice.
fn unescape(html: &str) -> String {
    let entities = [("&#34;", "\""), ("&#39;", "'"), ("&#60;", "<"), ("&#62;", ">"), ("&#38;", "&")];
    entities.into_iter().fold(html.to_owned(), |text, (entity, character)| text.replace(entity, character))
}
