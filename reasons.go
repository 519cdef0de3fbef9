package connectionpool

import (
	"fmt"

	"github.com/connectionpool/connectionpool/internal/fair"
)

// A waitCause is why a tenant's callers wait, as the policy says, with the limit that goes with it.
type waitCause struct {
	reason fair.Reason
	limit  int
}

// reasonTexts has each reason's name for logs and JSON, and its words for people. %d stands for the limit.
var reasonTexts = [fair.Reasons]struct{ name, words string }{
	fair.AllInUse:      {"all_in_use", "all slots are in use"},
	fair.Paused:        {"paused", "the tenant is paused"},
	fair.BackingOff:    {"backing_off", "this tenant is backing off after a failed dial"},
	fair.AtTenantLimit: {"max_per_details", "this tenant is at MaxPerDetails, which is %d"},
	fair.AtShareMax:    {"share_max", "this tenant or its group is at its Share.Max, which is %d"},
	fair.InReserve:     {"reserve", "the rest is kept for other tenants by Reserve, which is %d"},
	fair.AtDialLimit:   {"max_concurrent_dials", "dials are at MaxConcurrentDials, which is %d"},
	fair.Coming:        {"connection_coming", "a connection is being dialed or checked for it, or is about to come back"},
	fair.JustUsed:      {"just_used", "the idle connections have just been used by other tenants"},
	fair.HalfOnLoan:    {"half_on_loan", "loans of this tenant or its group that have not come back hold half of the cap, which is %d"},
	fair.HalfDialing:   {"half_dialing", "unanswered dials to tenants not reached lately hold half of the cap, which is %d"},
	fair.ManyDials:     {"many_dials", "as many dials are running as the pool allows, which is %d"},
}

// whyWaiting returns why the callers of t wait.
func (t *tenant) whyWaiting() waitCause {
	m := t.manager
	c := waitCause{reason: m.policy.Why(&t.account)}
	switch c.reason {
	case fair.AtTenantLimit:
		c.limit = m.cfg.MaxPerDetails
	case fair.AtShareMax:
		c.limit = t.account.Share().Max
	case fair.InReserve:
		c.limit = m.policy.Reserve()
	case fair.AtDialLimit:
		c.limit = m.cfg.MaxConcurrentDials
	case fair.HalfOnLoan, fair.HalfDialing:
		c.limit = m.policy.Half()
	case fair.ManyDials:
		c.limit = m.policy.MostDials()
	}
	return c
}

func (c waitCause) name() string { return reasonTexts[c.reason].name }

func (c waitCause) String() string {
	if c.limit == 0 {
		return reasonTexts[c.reason].words
	}
	return fmt.Sprintf(reasonTexts[c.reason].words, c.limit)
}
