"""Summaries for people, and self-contained HTML reports."""
