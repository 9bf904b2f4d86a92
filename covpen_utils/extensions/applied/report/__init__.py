"""From a result to what people read: sentences, tables, figures and an HTML page.

Start with ``content.py``, which words the account and formats the table of coefficients.
`figures` draws the plots, on axes from `scales`. Three modules then lay these out: `terminal` as
plain text, `page` as HTML from the Jinja files in ``templates/``, and `notebook` as single parts
for Jupyter.
"""
