//! Markdown tables, and the figures in them.

/// Prints a table's heading. Rows can then follow as they are measured.
pub fn print_heading(title: &str, columns: &[impl AsRef<str>]) {
    println!("\n{title}\n");
    print_row(columns);
    println!("|{}", "---|".repeat(columns.len()));
}

pub fn print_row(cells: &[impl AsRef<str>]) {
    let cells: Vec<String> = cells.iter().map(|cell| cell.as_ref().replace('|', "\\|")).collect();
    println!("| {} |", cells.join(" | "));
}

/// In millions of bytes.
pub fn megabytes(bytes: u64) -> String {
    format!("{:.1}", bytes as f64 / 1e6)
}

/// A dash where there is nothing to compare with.
pub fn ratio(figure: f64, reference: Option<f64>) -> String {
    reference.map_or_else(|| "-".to_owned(), |reference| format!("{:.2}", figure / reference))
}

/// There must be at least one figure.
pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures: Vec<f64> = figures.into_iter().collect();
    figures.sort_by(f64::total_cmp);
    figures[(figures.len() - 1) / 2].midpoint(figures[figures.len() / 2])
}

#[test]
fn the_median_ignores_outliers() {
    assert_eq!(median([900.0, 1.0, 3.0]), 3.0);
    assert_eq!(median([900.0, 1.0, 3.0, 2.0]), 2.5);
}
