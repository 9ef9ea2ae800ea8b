//! Defines a titled table, which every format for people prints in its own way.

pub struct Table {
    pub title: &'static str,
    /// A table without rows has no columns.
    pub columns: Vec<Column>,
    /// Sentences for below the table. They contain no text from a log.
    pub notes: Vec<String>,
}

pub struct Column {
    pub title: &'static str,
    pub kind: Kind,
    pub cells: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Text from a log or a policy, which a format must not interpret.
    Untrusted,
    Words,
    Number,
}

impl Table {
    /// Leaves out the columns that are empty in every row, such as the policy in the log of an earlier release.
    pub fn new(title: &'static str, mut columns: Vec<Column>, notes: Vec<String>) -> Self {
        columns.retain(|column| column.cells.iter().any(|cell| !cell.is_empty()));
        Self { title, columns, notes }
    }

    /// Returns the cells row by row, each with its column.
    pub fn rows(&self) -> impl Iterator<Item = impl Iterator<Item = (&Column, &str)>> {
        let count = self.columns.first().map_or(0, |column| column.cells.len());
        (0..count)
            .map(|row| self.columns.iter().filter_map(move |column| Some((column, column.cells.get(row)?.as_str()))))
    }

    /// Adds a note to a table that has no rows.
    pub fn or_else(mut self, if_empty: &str) -> Self {
        if self.columns.is_empty() {
            self.notes.insert(0, if_empty.to_owned());
        }
        self
    }
}

pub fn column<T>(title: &'static str, kind: Kind, rows: &[T], cell: impl Fn(&T) -> String) -> Column {
    Column { title, kind, cells: rows.iter().map(cell).collect() }
}

pub fn text<T>(title: &'static str, rows: &[T], cell: impl Fn(&T) -> String) -> Column {
    column(title, Kind::Untrusted, rows, cell)
}
