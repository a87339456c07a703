"""Telling the visitor when the page has lost its server, and loading it again when the server is back."""

import time
from importlib.resources import files

from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.models import CustomJS, Model


class Heartbeat:
    """Changes a model's tags once a second. The script in the browser takes their silence for a lost connection."""

    def __init__(self, document: Document, model: Model) -> None:
        self._model = model
        script = files(__package__).joinpath("connection.js").read_text(encoding="utf-8")
        document.js_on_event(DocumentReady, CustomJS(args={"pulse": model}, code=script))

    def beat(self) -> None:
        self._model.tags = [int(time.monotonic())]
