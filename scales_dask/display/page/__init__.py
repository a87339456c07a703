"""The quicklook page, in Panel. Only this package needs the `quicklook` extra."""
