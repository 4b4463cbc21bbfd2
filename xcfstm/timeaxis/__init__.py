"""Times to steps.

`values` brings times of any type to numbers, datetimes or periods, with `parsing` for text and
`packed` for dates written as digits. `steps` finds the length of a step, `checks` questions times
that would mislead, and `axis` gives each time its step. `labels` writes times as text.
"""
