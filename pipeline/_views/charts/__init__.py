"""What each plot shows, as plain numbers and labels.

`pipeline.plots` hands a chart to HoloViews; the report hands it to BokehJS in the reader's browser,
so that writing a report loads no plotting library and costs milliseconds a plot.
"""
