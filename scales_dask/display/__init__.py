"""The quicklook page and the night's report."""
