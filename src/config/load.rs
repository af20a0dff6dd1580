//! From a file to a [`Config`].

use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::key::Key;
use super::problem::Problem;
use super::{Config, Error, rules, sections};
use crate::text;

const LARGEST_FILE: u64 = 256 << 10;
/// Showing a warning reads the whole file, and nobody reads this many.
const MOST_WARNINGS: usize = 32;

pub fn load(path: &Path) -> Result<Config, Error> {
    let file = path.display().to_string();
    let unreadable = |why| Error(format!("cannot read the configuration {file}: {why}"));
    let text = text::read(path, LARGEST_FILE).map_err(unreadable)?;
    let absolute = std::path::absolute(path).map_err(unreadable)?;
    read(&file, &text.content, text.guessed, absolute.parent().unwrap_or(&absolute))
}

/// Reads a configuration that is in no file. Its paths are relative to `base_dir`.
pub fn parse(text: &str, base_dir: &Path) -> Result<Config, Error> {
    read("configuration", text, false, base_dir)
}

fn read(file: &str, text: &str, encoding_guessed: bool, base_dir: &Path) -> Result<Config, Error> {
    let text = &text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let document = DeTable::parse(text).map_err(|error| Error(not_toml(&error, text).render(file, text)))?;
    let document = DeValue::Table(document.into_inner());
    let root = Key::root(&document);
    let render = |mut problem: Problem| {
        problem.span = problem.span.or_else(|| root.span_of(&problem.key));
        problem.render(file, text)
    };

    let mut warnings = Vec::new();
    let mut config = sections::config(&root, base_dir, &mut warnings).map_err(|it| Error(render(it)))?;
    rules::check(&config, &mut warnings).map_err(|it| Error(render(it)))?;
    if encoding_guessed && root.span_of("state_dir").is_some_and(|span| !text[span].is_ascii()) {
        let message = "the file is not Unicode, so this path may be misread; save it as UTF-8";
        return Err(Error(render(Problem::at("state_dir", message))));
    }
    config.warnings = warnings.into_iter().take(MOST_WARNINGS).map(render).collect();
    Ok(config)
}

fn not_toml(error: &toml::de::Error, text: &str) -> Problem {
    let line = error.span().and_then(|span| {
        let start = text.get(..span.start)?.rfind('\n').map_or(0, |end| end + 1);
        text[start..].lines().next()
    });
    let before_comment = line.and_then(|line| line.split('#').next()).unwrap_or("");
    let hint = if before_comment.contains(['“', '”', '„', '‘', '’']) {
        "; replace the curly quotes with plain ones (\")"
    } else if before_comment.starts_with("```") {
        "; remove the ``` lines that came with the pasted text"
    } else if before_comment.contains('\u{a0}') {
        "; replace the no-break spaces with plain ones"
    } else if before_comment.contains('=')
        && !before_comment.contains(['"', '\''])
        && line.is_some_and(has_address)
    {
        "; addresses go in quotes"
    } else {
        ""
    };
    Problem {
        key: String::new(),
        span: error.span(),
        message: format!("not TOML: {}{hint}", error.message()),
    }
}

fn has_address(line: &str) -> bool {
    line.matches(['.', ':']).count() >= 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_times_the_warnings_of_a_configuration() {
        let edge =
            "[[port]]\ndriver = 'socket'\naddresses = ['127.0.0.1']\n[emergency]\necscf = ['127.0.0.3']";
        let numbers: String = (7000..7320).map(|number| format!("{number} = 'sos.polcie'\n")).collect();
        let config = parse(&format!("{edge}\n[emergency.numbers]\n{numbers}"), Path::new("/")).unwrap();
        assert_eq!(config.warnings.len(), 32);
        for (number, warning) in (7000..).zip(&config.warnings) {
            assert!(warning.contains(&number.to_string()) && warning.contains("did you mean"), "{warning}");
        }
    }
}
