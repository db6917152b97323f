"""From a SpikingNetwork's modules to a call of the engine.

`parts` checks the wiring by its names, and `description` turns it into the engine's spec, with the fast `state`.
`tracer` adds the programs, `requests` reads a call's arguments, and `runner` keeps a back end ready from call to call.
`partition` shares a network among ranks.
"""
