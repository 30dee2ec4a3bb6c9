"""Parts of a report: a page that opens offline, figures and tables. Whatever text they are given stays text."""
