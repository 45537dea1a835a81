"""Filtering frames and fitting spots in them, which estimation and tracking share."""
