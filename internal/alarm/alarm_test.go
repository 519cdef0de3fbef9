package alarm_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/alarm"
)

func TestAlarmsRingOnceAtTheirEarliestTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		woken := make(chan struct{})
		clock := alarm.NewClock(func() { woken <- struct{}{} })
		defer clock.Stop()
		var rung []string
		set := func(name string, times ...time.Duration) *alarm.Alarm {
			a := &alarm.Alarm{Ring: func() { rung = append(rung, name+" "+clock.Now().String()) }}
			for _, at := range times {
				clock.Set(a, at)
			}
			return a
		}
		set("advanced", 5*time.Second, time.Second)
		set("not put off", 2*time.Second, 9*time.Second)
		set("never", alarm.Never)
		clock.Clear(set("cleared", 3*time.Second))
		set("last", 4*time.Second)
		for range 3 {
			<-woken
			clock.Read()
			clock.RingDue()
		}
		time.Sleep(time.Hour)
		assert.Equal(t, []string{"advanced 1s", "not put off 2s", "last 4s"}, rung)
		assert.Equal(t, 4*time.Second, clock.Now(), "it stands still between readings")
		assert.Equal(t, alarm.Never, clock.At(time.Now().AddDate(1000, 0, 0)))
	})
}
