"""The search for meters on other phases than recorded.

A single-phase customer's other phases are held at zero, so moving its meter moves constraints too.
`moves` prices such changes in the linear model of one fit, and `frame` lets the best compete with
the method's own explanation. Over a series, `faults.lasting.phases` adds up the same prices.
"""
