"""The daily tools of road safety and pricing."""
