//! Finds the repository's Markdown pages, splits them into prose and code blocks, and rewrites stale ones.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use egress_tests::programs::root;

pub struct Page {
    /// The page's path, relative to the root of the repository.
    pub path: PathBuf,
    pub text: String,
}

/// A fenced code block.
pub struct CodeBlock<'a> {
    pub language: &'a str,
    /// The spaces before each of its lines, if the block is inside a list item.
    pub indent: &'a str,
    /// The lines between the fences, without that indent.
    pub lines: Vec<&'a str>,
    /// The position of those lines in the page, counted from 0.
    pub line_numbers: Range<usize>,
}

impl Page {
    /// Reads a page. A missing page fails the test.
    pub fn read(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref().to_owned();
        let text = fs::read_to_string(root().join(&path));
        Self { text: text.unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display())), path }
    }

    pub fn all() -> Vec<Self> {
        repository_files().iter().filter(|path| is_markdown(path)).map(Self::read).collect()
    }

    pub fn code_blocks(&self) -> Vec<CodeBlock<'_>> {
        let (mut blocks, mut open) = (Vec::new(), None::<CodeBlock<'_>>);
        for (number, line) in self.text.lines().enumerate() {
            let fence = line.split_once("```").filter(|(indent, _)| indent.trim().is_empty());
            match (&mut open, fence) {
                (None, None) => {}
                (None, Some((indent, language))) => {
                    open =
                        Some(CodeBlock { language, indent, lines: Vec::new(), line_numbers: number + 1..number + 1 });
                }
                (Some(block), None) => {
                    block.lines.push(line.strip_prefix(block.indent).unwrap_or(line));
                    block.line_numbers.end += 1;
                }
                (Some(_), Some(_)) => blocks.extend(open.take()),
            }
        }
        assert!(open.is_none(), "{} has a code block that is never closed", self.path.display());
        blocks
    }

    /// The page without its code blocks and their fences.
    pub fn prose(&self) -> String {
        let mut lines: Vec<&str> = self.text.lines().collect();
        for block in self.code_blocks().iter().rev() {
            lines.drain(block.line_numbers.start - 1..=block.line_numbers.end);
        }
        lines.join("\n")
    }

    /// Returns how the page differs from `current_text`, if it does. With `UPDATE_DOCS=1`, rewrites the page instead.
    pub fn compare_or_update(&self, current_text: &str) -> Option<String> {
        if self.text == current_text {
            return None;
        }
        if std::env::var_os("UPDATE_DOCS").is_some_and(|value| value == "1") {
            // Other tests read the page at the same time, so it is replaced in one step.
            let path = root().join(&self.path);
            let temporary = path.with_extension("md.new");
            fs::write(&temporary, current_text).unwrap();
            fs::rename(temporary, path).unwrap();
            return None;
        }
        let same = self.text.lines().zip(current_text.lines()).take_while(|(old, new)| old == new).count();
        let [shown, current] = [&self.text, current_text].map(|text| text.lines().nth(same).unwrap_or_default());
        Some(format!(
            "{}:{} is stale. Run `UPDATE_DOCS=1 cargo test --workspace --test docs`, and review the diff.\n  \
             the page has: {shown}\n  it should be: {current}",
            self.path.display(),
            same + 1
        ))
    }
}

pub fn is_markdown(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}

/// Every file of the repository, relative to its root, except build output and hidden files.
pub fn repository_files() -> Vec<PathBuf> {
    let (mut files, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        for entry in root().join(&folder).read_dir().unwrap().map(Result::unwrap) {
            let name = entry.file_name().to_string_lossy().into_owned();
            if !name.starts_with('.') && name != "target" {
                let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
                if is_folder { &mut folders } else { &mut files }.push(folder.join(name));
            }
        }
    }
    files.sort();
    files
}

#[track_caller]
pub fn assert_no_problems(problems: impl IntoIterator<Item = String>) {
    let problems: Vec<String> = problems.into_iter().collect();
    assert!(problems.is_empty(), "\n{}\n", problems.join("\n"));
}

#[test]
#[should_panic(expected = "cannot read docs/absent.md")]
fn missing_page_fails_the_test() {
    Page::read("docs/absent.md");
}

#[test]
fn code_block_in_a_list_item_loses_its_indent_and_is_not_prose() {
    let page = Page { path: "a.md".into(), text: "1. Run:\n   ```sh\n   # comment\n     ls\n   ```\nDone.\n".into() };
    let blocks = page.code_blocks();
    assert_eq!((blocks[0].language, &blocks[0].lines[..]), ("sh", &["# comment", "  ls"][..]));
    assert_eq!(page.prose(), "1. Run:\nDone.");
}
