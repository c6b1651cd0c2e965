from fdi.cli import start

start()
