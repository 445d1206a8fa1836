from gcvax.estimators.splines.denoising.search import Search
def searched(record, allowed, report):
    search = Search(record, allowed, report)
    search.run()
    return search.close
